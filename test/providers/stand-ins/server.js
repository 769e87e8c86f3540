import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';

export const json = (status, body, headers) => ({
  status,
  headers: { 'content-type': 'application/json', ...headers },
  body: JSON.stringify(body),
});

/**
 * Serves `answer(request)` on loopback. `intercept(fn)` may answer in its place: with a reply,
 * `'drop'` or `'hang'`. It is given the ordinary answer as a function.
 */
export async function serve(answer, { tls } = {}) {
  const requests = [];
  let interceptor;
  async function handle(incoming, outgoing) {
    const url = new URL(incoming.url, 'http://stand-in');
    const chunks = await incoming.toArray().catch(() => undefined);
    // The client gave up in the middle of its request.
    if (!chunks) return;
    const body = Buffer.concat(chunks).toString();
    const { method, headers } = incoming;
    const request = {
      method,
      headers,
      body,
      target: incoming.url,
      path: url.pathname,
      query: url.searchParams,
    };
    requests.push(request);
    const reply = (await interceptor?.(request, () => answer(request))) || (await answer(request));
    if (reply === 'drop') outgoing.destroy();
    else if (reply !== 'hang') outgoing.writeHead(reply.status, reply.headers).end(reply.body);
  }
  const server = tls ? https.createServer(tls, handle) : http.createServer(handle);
  server.keepAliveTimeout = 0;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  return {
    port,
    url: `${tls ? 'https' : 'http'}://127.0.0.1:${port}`,
    requests,
    intercept: (fn) => (interceptor = fn),
    stop: () => new Promise((resolve) => server.close(resolve).closeAllConnections()),
  };
}

/** Makes BIND hold exactly these values at a name. */
export function publish(bind, name, values) {
  const additions = values.map(
    (value) => `update add ${name} 1 TXT "${value.replaceAll('"', '')}"`,
  );
  bind.update(`update delete ${name} TXT`, ...additions);
}
