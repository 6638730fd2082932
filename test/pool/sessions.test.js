// Names, logins, hosts and what a session is set up with, each as a native setting and as its XML element.
import { expect, test } from 'vitest';
import { ConfigError } from '../../src/index.js';
import { newDatabase, openManager, useServers } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { classic, descriptor, elements, failureOf, insert, jdbc, openXml, scalar, testBothWays } from './support.js';

const servers = useServers();
const database = (options) => newDatabase(servers.postgres, options);
const userOf = (ds) => scalar(ds, 'select current_user');
const sleepers = (db) =>
  db.query(`select from pg_stat_activity where wait_event = 'PgSleep' and datname = '${db.name}'`);

async function newRole(db, suffix) {
  const user = `${db.name}_${suffix}`;
  await servers.postgres.query(`create role ${user} login superuser password 'their-own'`);
  return { user, password: 'their-own' };
}

testBothWays('is found by its name and its alias, with or without java:', async (open) => {
  const { tm, ds } = await open(await database(), { aliases: ['Pool'] }, { 'pool-name': 'Pool' });
  for (const name of ['java:db', 'java:/db', 'Pool', 'java:/Pool']) expect(tm.datasource(name)).toBe(ds);
  expect(() => tm.datasource('bd')).toThrow(/Did you mean "db"/);
});

testBothWays('takes its login from a registered provider', async (open) => {
  const db = await database();
  const login = await newRole(db, 'realm');
  const xml = { 'user-name': undefined, password: undefined, 'security-domain': 'Realm' };
  const { ds } = await open(db, { credentials: 'Realm' }, xml, { credentialProviders: { Realm: async () => login } });
  expect(await userOf(ds)).toBe(login.user);
  expect(() => ds.as(login)).toThrow(/allowMultipleUsers/);
});

testBothWays("gives each caller's login a pool, and commits them together", async (open) => {
  const db = await database();
  const login = await newRole(db, 'caller');
  const { tm, ds } = await open(db, { allowMultipleUsers: true }, { 'application-managed-security': '' });
  const users = await tm.transaction(async () => {
    await Promise.all([insert(ds, 1), insert(ds.as(login), 2), insert(ds.as({ ...login }), 3)]);
    return [await userOf(ds), await userOf(ds.as(login))];
  });
  expect([users, await db.ids(), ds.stats().open]).toEqual([[db.user, login.user], [1, 2, 3], 2]);
  await expect(userOf(ds.as({ ...login, password: 'wrong' }))).rejects.toMatchObject({ code: '28P01' });
});

testBothWays('recovers under a login of its own', async (open) => {
  const db = await database({ privileged: false });
  const login = await newRole(db, 'recovery');
  const xml = { 'recover-user-name': login.user, 'recover-password': login.password };
  const { tm, ds } = await open(db, { recoveryLogin: login }, xml);
  await tm.recover();
  const scans = "select usename from pg_stat_activity where datname = $1 and query ilike '%pg_prepared_xacts%'";
  expect(await servers.postgres.query(scans, [db.name])).toEqual([{ usename: login.user }]);
  expect(await userOf(ds)).toBe(db.user);
  const wrong = { recoveryLogin: { password: 'wrong' } };
  await expect(ds.reconfigure(wrong)).rejects.toThrow(/cannot log in/);
});

testBothWays('is not scanned when recovery is off for it', async (open) => {
  const [db, scanned] = await Promise.all([database(), database()]);
  for (const each of [db, scanned]) await each.query(`begin; prepare transaction 'stranger-${each.name}'`);
  const { tm } = await open(db, { recover: false }, { 'no-recover': true }, { datasources: { other: scanned.url } });
  expect((await tm.recover()).foreign).toMatchObject([{ xid: `stranger-${scanned.name}` }]);
});

testBothWays('still finishes its own branches when recovery is off for it', async (open, { finished }) => {
  const [db, proxy] = await Promise.all([database(), startProxy(servers.postgres)]);
  finished(() => proxy.stop());
  const routed = { ...db, url: proxy.route(db.url) };
  const datasources = { other: { url: db.url, recover: false } };
  const { tm, ds } = await open(routed, { recover: false }, { 'no-recover': true }, { datasources });
  const cut = proxy.rule({ match: 'commit prepared', action: 'resetBefore' });
  await tm.transaction(() => Promise.all([insert(ds, 1), insert(tm.datasource('other'), 2)]));
  await until(async () => (await db.ids()).length === 2);
  expect(cut.hits).toBe(1);
});

testBothWays('sets each session up with its statement, isolation and driver options', async (open) => {
  const db = await database();
  const initSql = "set work_mem = '7MB'";
  const native = { initSql, isolation: 'repeatableRead', driverOptions: { application_name: 'shop' } };
  const xml = {
    url: `${jdbc(db.url)}?ApplicationName=shop`,
    'new-connection-sql': initSql,
    'transaction-isolation': 4,
  };
  const { tm, ds } = await open(db, native, xml);
  const show = () =>
    Promise.all(['work_mem', 'transaction_isolation', 'application_name'].map((n) => scalar(ds, `show ${n}`)));
  expect(await show()).toEqual(['7MB', 'repeatable read', 'shop']);
  expect(await tm.transaction(show)).toEqual(['7MB', 'repeatable read', 'shop']);
});

testBothWays('refuses to open when the statement for new connections is wrong', async (open) => {
  const error = await failureOf(open(await database(), { initSql: 'selct 1' }, { 'new-connection-sql': 'selct 1' }));
  expect(error).toBeInstanceOf(ConfigError);
  expect(error.message).toMatch(/initSql.*selct/s);
});

testBothWays('keeps the most recently used statements, and outlives ALTER TABLE and DISCARD ALL', async (open) => {
  const db = await database();
  const xml = { 'prepared-statement-cache-size': 2, 'share-prepared-statements': '', 'max-pool-size': 1 };
  const { tm, ds } = await open(db, { statementCacheSize: 2, pool: { max: 1 } }, xml);
  for (const n of [1, 1, 2, 2, 1, 3, 3]) await ds.query(`select $1::int + ${n}`, [0]);
  const { rows } = await ds.query("select statement from pg_prepared_statements where statement like '%int + _'");
  expect(rows.map(({ statement }) => statement.at(-1)).sort()).toEqual(['1', '3']);
  await insert(ds, 1);
  const read = async () => (await ds.query('select * from entries where id = $1', [1])).rows;
  await read();
  await read();
  await db.query('alter table entries add note text');
  expect(await tm.transaction(read)).toEqual([{ id: 1, note: null }]);
  await ds.query('discard all');
  expect(await tm.transaction(read)).toEqual([{ id: 1, note: null }]);
});

testBothWays('has the statement cache on by default, but not from XML', async (open, { form }) => {
  const { ds } = await open(await database(), { pool: { max: 1 } }, { 'max-pool-size': 1 });
  for (const n of [1, 2, 3]) await ds.query('select $1::int', [n]);
  const kept = await scalar(ds, "select count(*)::int from pg_prepared_statements where statement like '%1::int'");
  expect(kept).toBe(form === 'XML' ? 0 : 1);
});

testBothWays('stops a statement on the server at its limit, and keeps the connection', async (open) => {
  const db = await database();
  const { tm, ds } = await open(db, { queryTimeoutMs: 1000 }, { 'query-timeout': 1 });
  const sleep = () => ds.query('select pg_sleep(100)');
  const errors = await Promise.all([failureOf(sleep()), failureOf(tm.transaction(sleep))]);
  expect([errors.map(({ code }) => code), await sleepers(db)]).toEqual([['57014', '57014'], []]);
  expect(ds.stats().inUse).toBe(0);
});

testBothWays('stops a statement on MariaDB at its limit', async (open) => {
  const db = await newDatabase(servers.mariadb);
  const { ds } = await open(db, { queryTimeoutMs: 1000 }, { 'query-timeout': 1 });
  await expect(ds.query('insert into entries select sleep(100) from seq_1_to_2')).rejects.toMatchObject({
    errno: 1317,
  });
  expect(await db.ids()).toEqual([]);
});

testBothWays("rolls back at the branch's limit, or at the transaction's", async (open) => {
  const db = await database();
  const { tm, ds } = await open(
    db,
    { branchTimeoutMs: 1000 },
    { 'xa-resource-timeout': 1, 'set-tx-query-timeout': '' },
  );
  const work = (id) => () => insert(ds, id).then(() => ds.query('select pg_sleep(100)'));
  const errors = await Promise.all(
    [tm.transaction(work(1)), tm.transaction(work(2), { timeoutMs: 300 })].map(failureOf),
  );
  expect(errors).toMatchObject([
    { reason: 'timeout', message: expect.stringMatching(/1000 ms/) },
    { reason: 'timeout' },
  ]);
  await until(async () => (await sleepers(db)).length === 0);
  expect(await db.ids()).toEqual([]);
});

for (const chosen of [false, true]) {
  testBothWays(`tries its hosts ${chosen ? 'as a function chooses' : 'in order'}`, async (open, { finished }) => {
    const [db, ...proxies] = await Promise.all([
      database(),
      startProxy(servers.postgres),
      startProxy(servers.postgres),
    ]);
    finished(() => Promise.all(proxies.map((proxy) => proxy.stop())));
    const selectHosts = chosen ? 'com.example.Backwards' : undefined;
    const url = db.url.replace(/@[^/]*/, `@${proxies.map(({ port }) => `127.0.0.1:${port}`)}`);
    const urls = proxies.map((proxy) => jdbc(proxy.route(db.url))).join('|');
    const xml = {
      url: urls,
      'url-delimiter': '|',
      'url-property': 'URL',
      'url-selector-strategy-class-name': selectHosts,
    };
    const hostSelectors = { 'com.example.Backwards': (hosts) => hosts.reverse() };
    const { tm, ds } = await open(db, { url, selectHosts }, xml, { hostSelectors });
    const [first, second] = chosen ? proxies.toReversed() : proxies;
    await insert(ds, 1);
    expect(second.accepted).toBe(0);
    first.refuse();
    await until(() => ds.stats().open === 0);
    await tm.transaction(() => insert(ds, 2));
    expect(await db.ids()).toEqual([1, 2]);
  });
}

test.concurrent("runs WildFly's dialect with expressions, beside a datasource that is unusable", async (context) => {
  const [orders, billing] = await Promise.all([database(), newDatabase(servers.mariadb)]);
  const security = ({ user }) => elements({ security: { 'user-name': user, password: `\${secret}` } });
  const property = (name, value) => `<xa-datasource-property name="${name}">${value}</xa-datasource-property>`;
  const xml = descriptor(
    `<datasource jndi-name="java:/Orders">
      <connection-url>${jdbc(orders.url)}</connection-url>${security(orders)}
      <connection-property name="ApplicationName">shop</connection-property>
      <pool><max-pool-size>\${size:4}</max-pool-size><max-pool-sise>9</max-pool-sise></pool>
    </datasource>`,
    `<xa-datasource jndi-name="java:jboss/Billing">
      <xa-datasource-class>org.mariadb.jdbc.MariaDbDataSource</xa-datasource-class>${security(billing)}
      ${property('ServerName', '127.0.0.1')}${property('PortNumber', servers.mariadb.port)}
      ${property('DatabaseName', billing.name)}<xa-pool><interleaving/></xa-pool>
    </xa-datasource>`,
    `<datasource jndi-name="Audit" jta="false"><connection-url>${jdbc(orders.url)}</connection-url>${security(orders)}</datasource>`,
    '<datasource jndi-name="Off" enabled="false"/>',
    classic('Old', orders, { url: 'jdbc:oracle:thin:@127.0.0.1:1:x' }),
  );
  const tm = await openXml(xml, { properties: { secret: orders.password } }, context.onTestFinished);
  const [a, b, audit] = ['Orders', 'jboss/Billing', 'Audit'].map((name) => tm.datasource(name));
  await tm.transaction(() => Promise.all([insert(a, 1), insert(b, 1)]));
  const failing = tm.transaction(async (tx) => {
    await Promise.all([insert(a, 2), insert(b, 2), insert(audit, 3)]);
    tx.setRollbackOnly();
  });
  await expect(failing).rejects.toMatchObject({ reason: 'rollbackOnly' });
  expect([await orders.ids(), await billing.ids()]).toEqual([[1, 3], [1]]);
  expect([a.kind, b.kind, a.stats().max, await scalar(a, 'show application_name')]).toEqual(['local', 'xa', 4, 'shop']);
  expect(() => tm.datasource('Old')).toThrow(/test-ds\.xml:\d+.*oracle/is);
  expect(() => tm.datasource('Off')).toThrow(ConfigError);
  const said = (pattern) =>
    tm.logged.filter(({ message, fix }) => pattern.test(message + fix)).map(({ level }) => level);
  expect([/oracle/i, /max-pool-sise.*max-pool-size/, /interleaving/].map(said)).toEqual([['warn'], ['warn'], ['info']]);
});

test.concurrent('keeps hostile names of datasources and transactions as text', async ({ onTestFinished }) => {
  const dbs = await Promise.all([database(), newDatabase(servers.mariadb), database()]);
  const names = ["'; drop table entries; --", '`"\\ */ ? $1 @p1 😀'.padEnd(200, 'é'), '__proto__'];
  const datasources = Object.fromEntries([0, 1].map((n) => [names[n], dbs[n].url]));
  for (const [id, log] of [undefined, { datasource: names[0] }, { datasource: names[1] }].entries()) {
    const tm = await openManager({ datasources, log }, onTestFinished);
    await tm.addDatasource(names[2], { url: dbs[2].url, kind: 'local' });
    await tm.transaction(() => Promise.all(names.map((name) => insert(tm.datasource(name), id))), { name: names[id] });
    expect(Object.keys(tm.stats().datasources)).toEqual(names);
    expect(await tm.recover()).toMatchObject({ inDoubt: [], unreachable: [] });
    expect(() => tm.datasource('constructor')).toThrow(ConfigError);
    await expect(tm.addDatasource('forged\nline', dbs[0].url)).rejects.toThrow('"forged\\nline" cannot name');
    await tm.close();
  }
  for (const db of dbs) expect(await db.ids()).toEqual([0, 1, 2]);
});
