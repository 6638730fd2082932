export { startMariadb } from './mariadb.js';
export { startNats } from './nats.js';
export { startPostgres } from './postgres.js';
export { freePort, startServer } from './server-process.js';
