// The token lives as long as the tab. It is no cookie, so no other site can make the browser send it.
const key = `unanim ${location.pathname}`;
const readWaitMs = 30_000;

export const session = {
  get: () => JSON.parse(sessionStorage.getItem(key)),
  set: (value) => sessionStorage.setItem(key, JSON.stringify(value)),
  clear: () => sessionStorage.removeItem(key),
};

/** Reads `name`, or with a body, does it. Rejects with the server's `code` and message. */
export async function call(name, body) {
  const { token, who } = session.get() ?? {};
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
  const request = body
    ? { method: 'POST', headers, body: JSON.stringify({ ...body, who }) }
    : { headers, signal: AbortSignal.timeout(readWaitMs) };
  const response = await fetch(`api/${name}`, request).catch(() => {
    throw new Error(`The server gave no answer.${body ? ' It may have acted all the same.' : ''}`);
  });
  const answer = await response.json().catch(() => undefined);
  if (response.ok && answer) return answer;
  const { code, message = `The server answered with status ${response.status}.` } = answer?.error ?? {};
  throw Object.assign(new Error(message), { code });
}
