const escapeHtml = (text) => text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);

const page = (nodeName, body) =>
  `<!doctype html><meta charset="utf-8"><title>Login example</title>${body}<p>Served by ${escapeHtml(nodeName)}.</p>`;

export const loginPage = (nodeName) =>
  page(
    nodeName,
    `<form method="post" action="/login">
      <p>Log in with any name, and the password <code>tablemesh</code>.</p>
      <label>Name <input name="user" required></label>
      <label>Password <input name="password" type="password" required></label>
      <button>Log in</button>
    </form>`,
  );

export const homePage = (nodeName, user, visits) =>
  page(
    nodeName,
    `<form method="post" action="/logout">
      <p>Logged in as ${escapeHtml(user)}. This is visit ${visits}.</p>
      <button>Log out</button>
      <button formaction="/logout-everywhere">Log out everywhere</button>
    </form>`,
  );
