// Starts NATS, two databases and two HTTP services, and places three orders.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { startChild } from '../../test/support/child.js';
import { startMariadb, startNats, startPostgres } from '../../test/support/servers.js';
import { tables } from './tables.js';

console.log('Starting NATS, PostgreSQL for "orders" and MariaDB for "billing".');
const servers = await Promise.all([startNats(), startPostgres(), startMariadb()]);
const [nats, postgres, mariadb] = servers;
const secret = randomBytes(32).toString('hex');

async function startService(name, server, env) {
  const database = await server.createDatabase();
  await database.query(tables[name]);
  const settings = {
    datasources: { [name]: database.url },
    log: { datasource: name },
    cluster: { servers: nats.url, secret, memberName: name },
  };
  const child = startChild(new URL(`${name}.js`, import.meta.url), {
    env: { SETTINGS: JSON.stringify(settings), ...env },
  });
  const url = await child.line(/^http/);
  console.log(`Service "${name}" listens on ${url}`);
  return { database, child, url };
}

const billing = await startService('billing', mariadb);
const orders = await startService('orders', postgres, { BILLING_URL: billing.url });

async function place(what, order, status) {
  console.log(`\n${what}`);
  const answer = await fetch(orders.url, { method: 'POST', body: JSON.stringify(order) });
  console.log(`   ${answer.status} ${await answer.text()}`);
  const ids = async ({ database }, table) => (await database.query(`select id from ${table}`)).map(({ id }) => id);
  const books = { orders: await ids(orders, 'orders'), charges: await ids(billing, 'charges') };
  console.log(`   orders: ${books.orders}; charges: ${books.charges}`);
  assert.deepEqual({ status: answer.status, ...books }, { status, orders: ['A1'], charges: ['A1'] });
}

await place('1. Both services accept.', { id: 'A1', item: 'teapot', total: 30 }, 201);
await place('2. Billing refuses.', { id: 'A2', item: 'piano', total: 5000 }, 500);
await place('3. Billing has charged and answered. Then orders fails.', { id: 'A3', item: 'unicorn', total: 10 }, 500);

await Promise.all([orders, billing].map(({ child }) => child.kill('SIGTERM')));
await Promise.all(servers.map((server) => server.stop()));
console.log(
  '\nThe books agree, and everything is stopped. The services are orders.js and billing.js in examples/services.',
);
