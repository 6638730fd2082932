// A loopback relay that holds each request back, and counts round trips. It does far less than the tests' proxy,
// whose own cost would show in the figures.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

const host = '127.0.0.1';

export async function startRelay(url, delayMs) {
  const target = new URL(url);
  const port = Number(target.port);
  const relay = { trips: 0, held: 0, heldMs: 0 };
  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect({ host, port, noDelay: true });
    let answered = true;
    client.on('data', (chunk) => {
      if (answered) relay.trips++;
      answered = false;
      const since = performance.now();
      setTimeout(() => {
        relay.held++;
        relay.heldMs += performance.now() - since;
        server.write(chunk);
      }, delayMs);
    });
    server.on('data', (chunk) => {
      answered = true;
      client.write(chunk);
    });
    client.on('error', () => {}).on('close', () => server.destroy());
    server.on('error', () => {}).on('close', () => client.destroy());
  });
  await once(listener.listen(0, host).unref(), 'listening');
  target.port = listener.address().port;
  return Object.assign(relay, { url: target.href });
}
