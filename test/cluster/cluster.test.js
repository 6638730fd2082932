import { expect, test } from 'vitest';
import { openManager } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { meet, newSchema, useManagers } from './managers.js';

const newCluster = useManagers();
const values = (results) => results.map((result) => result.value);
const recoverers = async (tm) => values(await tm.cluster.stats()).flatMap((each) => (each.recovers ? each.name : []));
const recovering = (tm, names) => until(async () => (await recoverers(tm)).join(' ') === names, `${names} to recover`);
const expression = (name) => `\${${name}}`;

test('a manager without the setting has no cluster, and says what a token needs', async () => {
  const tm = await openManager({});
  expect(tm.cluster).toBeUndefined();
  expect(() => tm.headers()).toThrow(/`cluster` setting/);
  await expect(tm.join({}, () => {})).rejects.toMatchObject({ code: 'CONFIG' });
});

test.concurrent('members see each other, take calls and hand over a singleton', async ({ onTestFinished }) => {
  const { open } = newCluster(onTestFinished);
  const a = await open('a');
  const events = [];
  for (const event of ['join', 'leave']) a.cluster.on(event, ({ name }) => events.push(`${event} ${name}`));
  const b = await open('b', { database: a.database });
  await meet(a, b);
  expect(b.cluster.members.map(({ name }) => name)).toEqual(['a', 'b']);

  // The application's names are apart from unanim's own.
  for (const tm of [a, b]) tm.cluster.handle('stats', (n) => `${tm.cluster.self.name}${n}`);
  expect(values(await b.cluster.call('stats', 1))).toEqual(['a1', 'b1']);

  const [onA, onB] = [a, b].map((tm) => tm.cluster.singleton('job', { start() {}, stop() {}, prefer: 'b' }));
  await until(() => onB.active && !onA.active);
  await b.close();
  await until(() => onA.active);
  expect(events).toEqual(['join b', 'leave b']);
});

test.concurrent('one member lists, counts and flushes for all', async ({ onTestFinished }) => {
  const { open } = newCluster(onTestFinished);
  const a = await open('a');
  const b = await open('b', { database: a.database });
  await meet(a, b);
  const tx = b.begin({ name: 'slow' });
  await tx.run(() => b.insert(1));
  expect(values(await a.cluster.transactions())).toMatchObject([
    { total: 0, transactions: [] },
    { total: 1, transactions: [{ id: tx.id, name: 'slow', status: 'active', resources: ['db'] }] },
  ]);
  await tx.commit();
  expect(values(await a.cluster.stats()).map((each) => each.transactions.committed)).toEqual([0, 1]);

  const session = async () => (await b.datasource('db').query('select pg_backend_pid() as pid')).rows[0].pid;
  const before = await session();
  expect(values(await a.cluster.flush('other'))).toEqual([[], []]);
  expect(await session()).toBe(before);
  expect(values(await a.cluster.flush('db'))).toEqual([['db'], ['db']]);
  expect(await session()).not.toBe(before);
  await expect(a.cluster.flush({ wait: 'all' })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
});

test.concurrent('one member recovers for each log and set of databases', async ({ onTestFinished }) => {
  const { open, servers } = newCluster(onTestFinished);
  const a = await open('a');
  const { database } = a;
  const b = await open('b', { database });
  const extra = await newSchema(servers.postgres);
  await open('wider', { database, datasources: { db: database.url, extra: extra.url } });
  await open('otherLog', { database: extra });
  await recovering(b, 'a wider otherLog');
  await a.close();
  await recovering(b, 'b wider otherLog');
});

test.concurrent('a member recovers by itself without NATS, and passes the duty on without its database', async (t) => {
  const { open, servers } = newCluster(t.onTestFinished);
  const [toNats, toDatabase] = await Promise.all([startProxy(servers.nats), startProxy(servers.postgres)]);
  t.onTestFinished(() => Promise.all([toNats.stop(), toDatabase.stop()]));
  const database = await newSchema(servers.postgres);
  const recovery = { intervalMs: 100 };
  await open('a', { database, recovery, datasources: { db: toDatabase.route(database.url) } });
  const b = await open('b', { database, recovery, datasources: { db: toDatabase.route(database.url) }, nats: toNats });
  await recovering(b, 'a');

  toNats.refuse();
  await recovering(b, 'b');
  await b.transaction(() => b.insert(1));
  toNats.restore();
  await recovering(b, 'a');

  toDatabase.refuse();
  await recovering(b, 'a b');
  toDatabase.restore();
  await recovering(b, 'a');
});

test.concurrent('a farmed descriptor reaches those who opted in, late ones too, and so does its removal', async (t) => {
  const { open, servers } = newCluster(t.onTestFinished);
  const [database, farmed] = await Promise.all([newSchema(servers.postgres), newSchema(servers.postgres)]);
  const taking = { database, properties: { pw: farmed.password }, cluster: { farming: { allow: ['pw'] } } };
  const [sender, taker, strict] = await Promise.all([
    open('sender', { database }),
    open('taker', taking),
    open('strict', { ...taking, cluster: { farming: true } }),
  ]);
  const url = farmed.url.replace(`:${farmed.password}@`, '@');
  const descriptor = (password) => JSON.stringify({ datasources: { reports: { url, password } } });

  await sender.cluster.deploy('reports.json', descriptor(expression('pw')));
  await until(() => taker.datasource('reports'));
  const late = await open('late', taking);
  await late.transaction(() => late.datasource('reports').query('insert into entries values (1)'));
  expect(await farmed.ids()).toEqual([1]);
  await until(() => strict.logged.some(({ message }) => message.includes('may not read "pw"')));
  expect(() => strict.datasource('reports')).toThrow(/may not read/);
  expect(() => sender.datasource('reports')).toThrow(/no datasource/);

  for (const text of [
    descriptor(farmed.password),
    descriptor(expression(`pw:${farmed.password}`)),
    JSON.stringify({ datasources: { reports: { user: expression('unknown'), url: farmed.url } } }),
  ]) {
    await expect(sender.cluster.deploy('leak.json', text)).rejects.toThrow(/may not hold a secret/);
  }
  await expect(sender.cluster.deploy('broken.json', '{')).rejects.toMatchObject({ code: 'CONFIG' });
  expect(late.cluster.deployed()).toEqual(['reports.json']);

  expect(await late.cluster.undeploy('reports.json')).toBe(true);
  await until(() => [taker, late].every((tm) => !('reports' in tm.stats().datasources)));
});
