const [status, login, main, lines, say] = ['#status', '#login', 'main', '#lines', '#say'].map((selector) =>
  document.querySelector(selector),
);
const room = new URLSearchParams(location.search).get('room') ?? 'lobby';
const socket = window.io({ transports: ['websocket'], auth: { room } });

/** A socket that is not active will not try again: its session is gone. */
function show(text) {
  status.textContent = text;
  login.hidden = socket.active;
  main.hidden = !socket.active;
}

socket.on('welcome', ({ server, users }) => show(`In ${room} with ${users.join(', ')}. Served by ${server}.`));
socket.on('connect_error', ({ message }) => show(message));
socket.on('disconnect', () => show(socket.active ? 'Reconnecting…' : 'Logged out.'));
socket.on('said', ({ user, text, via }) => {
  lines.appendChild(document.createElement('li')).textContent = `${user} (${via}): ${text}`;
});
say.addEventListener('submit', (event) => {
  event.preventDefault();
  socket.emit('say', say.elements.text.value);
  say.reset();
});
