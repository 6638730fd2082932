// One transaction across PostgreSQL and MySQL. The descriptor is all the configuration that there is.
import { randomUUID } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { TransactionManager } from 'unanim';

const tm = await TransactionManager.open({ descriptors: fileURLToPath(new URL('shop-ds.xml', import.meta.url)) });
const orders = tm.datasource('java:/OrdersDS');
const billing = tm.datasource('java:/BillingDS');

await orders.query('create table if not exists shop_orders (id text primary key)');
await billing.query('create table if not exists shop_invoices (id char(36) primary key, total int check (total > 0))');

function placeOrder(total) {
  const id = randomUUID();
  return tm.transaction(async () => {
    await orders.query('insert into shop_orders values ($1)', [id]);
    await billing.query('insert into shop_invoices values (?, ?)', [id, total]);
  });
}

async function show(what) {
  const count = async (ds, table) => (await ds.query(`select count(*) as n from ${table}`)).rows[0].n;
  console.log(
    `${what}: ${await count(orders, 'shop_orders')} order(s), ${await count(billing, 'shop_invoices')} invoice(s)`,
  );
}

await placeOrder(40);
await show('Committed');

// The second database refuses this one, so the first keeps nothing of it either.
await placeOrder(-5).catch(() => show('Rolled back'));

await tm.close();
