// Runs in the project that main.js makes.
import assert from 'node:assert/strict';
import { after, beforeEach, test } from 'node:test';
import { TransactionManager } from 'unanim';
import { extended, plain } from './client.mjs';

const [orders, billing] = process.argv.slice(2);
const tm = await TransactionManager.open({ datasources: { orders, billing }, log: { datasource: 'orders' } });
const datasources = [tm.datasource('orders'), tm.datasource('billing')];
const onBoth = (sql) => Promise.all(datasources.map((ds) => ds.query(sql)));
const committed = async () => (await onBoth('select id from entries order by id')).map(({ rows }) => rows.map(idOf));
const idOf = ({ id }) => id;
const prisma = extended(datasources[0]);
const create = (db, id) => db.entries.create({ data: { id } });
const bill = (id) => datasources[1].query('insert into entries values (?)', [id]);
const fail = () => assert.fail('on purpose');
const fifty = Array.from({ length: 50 }, (_, at) => at);

await onBoth('create table entries (id int primary key)');
beforeEach(() => onBoth('delete from entries'));
after(() => tm.close());

test('commits and rolls back across both databases', async () => {
  await tm.transaction(() => Promise.all([create(prisma, 1), bill(1)]));
  await assert.rejects(tm.transaction(() => Promise.all([create(prisma, 2), bill(2)]).then(fail)));
  assert.deepEqual(await committed(), [[1], [1]]);
});

test('runs a query that the callback returns without awaiting it inside the transaction', async () => {
  const work = (tx) => {
    tx.beforeCompletion(fail);
    return create(prisma, 1);
  };
  await assert.rejects(tm.transaction(work), { code: 'ROLLED_BACK' });
  assert.deepEqual(await committed(), [[], []]);
});

test("makes Prisma's own transactions savepoints", async () => {
  await tm.transaction(async () => {
    await prisma.$transaction((own) => create(own, 1), { isolationLevel: 'Serializable' });
    await assert.rejects(prisma.$transaction((own) => create(own, 9).then(fail)));
    await assert.rejects(prisma.$transaction([create(prisma, 8), create(prisma, 1)]));
    await prisma.$transaction([create(prisma, 2), create(prisma, 3)]);
    assert.deepEqual(await tm.transaction(committed, { propagation: 'notSupported' }), [[], []]);
  });
  assert.deepEqual(await committed(), [[1, 2, 3], []]);
});

/** Whether each of 50 transactions, all begun in one tick, saw and kept its own work only. */
async function staysApart(db) {
  const work = async (id) => {
    await db.$transaction([create(db, id)]);
    assert.deepEqual(await db.entries.findUnique({ where: { id } }), { id });
    if (id % 2 === 0) throw new Error('even');
  };
  const results = await Promise.allSettled(fifty.map((id) => tm.transaction(() => work(id))));
  const odd = fifty.filter((id) => id % 2);
  const failures = results.flatMap(({ reason }) => reason?.message ?? []);
  return String((await committed())[0]) === String(odd) && failures.every((message) => message === 'even');
}

test('keeps 50 concurrent transactions apart', async () => {
  assert.equal(await staysApart(prisma), true);
});

test('still needs the extension for that', async () => {
  assert.equal(await staysApart(plain(datasources[0])), false);
});
