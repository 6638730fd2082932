import { startPostgres } from './servers.js';

const { port, dir } = await startPostgres();
process.send({ port, dir });
process.stdin.resume();
