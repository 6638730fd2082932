import { requireProgram } from './programs.js';
import { host, startServer } from './server-process.js';

/** Starts a NATS server with JetStream. `args` are more command-line arguments. */
export async function startNats({ args = [] } = {}) {
  const program = requireProgram('nats-server');
  const server = await startServer({
    name: 'nats',
    command: ({ dir, port }) => [program, '-a', host, '-p', String(port), '-js', '-sd', dir, ...args],
    ready: /Server is ready/,
  });
  return Object.assign(server, { url: `nats://${host}:${server.port}` });
}
