/** An HTTP client with a cookie jar. Like a browser, it follows a redirect as soon as it has the headers. */
export class Browser {
  cookies = new Map();

  /** Another browser that holds the same cookies, and keeps them whatever this one is told. */
  copy() {
    return Object.assign(new Browser(), { cookies: new Map(this.cookies) });
  }

  async send(url, options = {}) {
    const cookie = Array.from(this.cookies, (pair) => pair.join('=')).join('; ');
    const response = await fetch(url, { ...options, redirect: 'manual', headers: { ...options.headers, cookie } });
    for (const line of response.headers.getSetCookie()) {
      const [, name, value] = /^([^=]+)=([^;]*)/.exec(line);
      if (value === '') this.cookies.delete(name);
      else this.cookies.set(name, value);
    }
    const location = response.headers.get('location');
    if (!location) return { status: response.status, text: await response.text() };
    response.arrayBuffer().catch(() => {});
    return this.send(new URL(location, url));
  }
}
