// npm run example dual-write
import { isDeepStrictEqual } from 'node:util';
import { TransactionManager } from 'unanim';
import { databases } from '../databases.js';
import { customers } from './customers.js';

const { postgres, mysql, stop } = await databases();
const tm = await TransactionManager.open({
  datasources: { source: mysql, target: postgres },
  log: { datasource: 'target' },
});
const { source, target, save, backfill } = customers(tm);
await source.raw('create table if not exists moved_customers (id int primary key, email varchar(80))');
await target.raw(
  "create table if not exists moved_customers (id int primary key, email text check (email like '%@%'))",
);
const old = Array.from({ length: 100 }, (_, at) => ({ id: at + 1, email: `old${at + 1}@example.com` }));
await source('moved_customers').insert(old).onConflict('id').merge();

const changes = [5, 50, 95, 101].map((id) => save({ id, email: `new${id}@example.com` }));
await Promise.all([backfill(20), ...changes]);

// MySQL would take this row. PostgreSQL does not, so neither keeps it.
await save({ id: 7, email: 'nonsense' }).catch((error) => console.log(`Refused by ${error.constraint}`));

const [before, after] = await Promise.all([source, target].map((db) => db('moved_customers').orderBy('id')));
console.log(
  `MySQL has ${before.length} rows, PostgreSQL has ${after.length}. Equal: ${isDeepStrictEqual(before, after)}`,
);

await tm.close();
await stop();
