// npm run example order-service
import { once } from 'node:events';
import { TransactionManager } from 'unanim';
import { databases } from '../databases.js';
import { createApp } from './app.js';

const { postgres, mysql, stop } = await databases();
const tm = await TransactionManager.open({
  datasources: { orders: postgres, billing: mysql },
  log: { datasource: 'orders' },
});
await tm.datasource('orders').query('create table if not exists shop_orders (id serial, account int, total int)');
await tm.datasource('billing').query('create table if not exists shop_accounts (id int primary key, balance int)');
await tm.datasource('billing').query('replace into shop_accounts values (1, 100)');

const server = createApp(tm).listen(0, '127.0.0.1');
await once(server, 'listening');
const url = `http://127.0.0.1:${server.address().port}`;

// The second order is written to PostgreSQL, and undone there when MySQL has no money for it.
for (const total of [70, 50]) {
  const body = JSON.stringify({ account: 1, total });
  const answer = await fetch(`${url}/orders`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body,
  });
  console.log(`POST /orders ${body}: ${answer.status} ${await answer.text()}`);
}
console.log(`GET /books: ${await (await fetch(`${url}/books`)).text()}`);

server.close();
await tm.close();
await stop();
