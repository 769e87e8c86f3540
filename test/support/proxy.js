import { once } from 'node:events';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { onTestFinished } from 'vitest';

/**
 * A proxy for one test. It records each CONNECT's target in `tunnels`, and joins it to one loopback
 * port whatever the target is. With `answer`, it says that and hangs up.
 */
export async function startProxy(port, { answer } = {}) {
  const tunnels = [];
  const server = createServer().on('connect', (request, client) => {
    tunnels.push(request.url);
    if (answer) {
      client.on('error', () => {}).end(answer);
      return;
    }
    const upstream = connect(port, '127.0.0.1', () => {
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      client.pipe(upstream).pipe(client);
    });
    client.on('error', () => upstream.destroy());
    upstream.on('error', () => client.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return { url: `http://127.0.0.1:${server.address().port}`, tunnels };
}
