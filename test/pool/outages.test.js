import { copyFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { ConfigError } from '../../src/index.js';
import { newDatabase, newFolder, openManager, useServers } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { makeCertificates, startPair, startPgbouncer } from './servers.js';
import { classic, descriptor, failureOf, insert, jdbc, openXml, scalar, sessionsOf } from './support.js';

const servers = useServers();
const withHosts = (url, ...hosts) => url.replace(/@[^/]*/, `@${hosts.map(({ port }) => `127.0.0.1:${port}`)}`);
const writeAll = (tm, names, id) =>
  tm.transaction(() => Promise.all(names.map((name) => insert(tm.datasource(name), id))));

describe.concurrent('while the servers stay up', () => {
  test('recovery commits on the promoted standby a branch that the primary prepared', async ({ onTestFinished }) => {
    const [{ primary, standby, filled: db, catchUp }, other] = await Promise.all([
      startPair(newDatabase),
      newDatabase(servers.mariadb),
    ]);
    const proxy = await startProxy(primary);
    onTestFinished(() => Promise.all([proxy.stop(), primary.stop(), standby.stop()]));
    const datasources = { db: withHosts(db.url, standby, proxy), other: other.url };
    const tm = await openManager({ datasources }, onTestFinished);
    await writeAll(tm, ['db', 'other'], 1);

    const commit = proxy.rule({ match: 'commit prepared', action: 'hold', times: 100 });
    const done = writeAll(tm, ['db', 'other'], 2);
    await commit.hit;
    await catchUp();
    proxy.refuse();
    await Promise.all([primary.kill(), done]);
    const prepared = async () => (await standby.query('select gid from pg_prepared_xacts')).length;
    expect(await tm.recover()).toMatchObject({ committed: [], unreachable: [{ resource: 'db' }] });
    // A standby lists no prepared branch, so believing it would have dropped the decision.
    expect(await prepared()).toBe(0);

    const waiting = writeAll(tm, ['db', 'other'], 3);
    await standby.query('select pg_promote(true, 120)');
    await waiting;
    await until(() => tm.recover().then(async () => (await prepared()) === 0));
    const { rows } = await tm.datasource('db').query('select id from entries order by id');
    expect([rows.map(({ id }) => id), await other.ids()]).toEqual([
      [1, 2, 3],
      [1, 2, 3],
    ]);
    expect(await tm.recover()).toMatchObject({ inDoubt: [], unreachable: [] });
  });

  test('connections that turn read-only are evicted, and the next host takes over', async ({ onTestFinished }) => {
    const [first, second] = await Promise.all([newDatabase(servers.postgres), newDatabase(servers.postgres)]);
    const url = `${jdbc(first.url)}|${jdbc(second.url)}`;
    const xml = classic('db', first, { url, 'url-delimiter': '|', 'min-pool-size': 3, 'validate-on-match': false });
    const tm = await openXml(descriptor(xml), {}, onTestFinished);
    const ds = tm.datasource('db');
    await until(() => ds.stats().idle === 3);
    await first.query(`alter database ${first.name} set default_transaction_read_only = on`);
    await ds.query('set default_transaction_read_only = on');
    await expect(writeAll(tm, ['db'], 1)).rejects.toMatchObject({ code: '25006' });
    expect(ds.stats().destroyed).toBe(3);
    await writeAll(tm, ['db'], 2);
    expect([await first.ids(), await second.ids()]).toEqual([[], [2]]);
  });

  test('a write in a read-only transaction costs no connection', async ({ onTestFinished }) => {
    const dbs = await Promise.all([newDatabase(servers.postgres), newDatabase(servers.mariadb)]);
    const tm = await openManager({ datasources: { a: dbs[0].url, b: dbs[1].url } }, onTestFinished);
    for (const ds of [tm.datasource('a'), tm.datasource('b')]) {
      await expect(tm.transaction(() => insert(ds, 1), { readOnly: true })).rejects.toThrow(/read.only/i);
      expect(ds.stats()).toMatchObject({ idle: 1, destroyed: 0 });
    }
  });

  test('a database that is down at open is a warning, unless it holds the log', async ({ onTestFinished }) => {
    const [db, proxy] = await Promise.all([newDatabase(servers.postgres), startProxy(servers.postgres)]);
    onTestFinished(() => proxy.stop());
    proxy.refuse();
    const datasources = { db: { url: proxy.route(db.url), kind: 'local', pool: { min: 2, acquireTimeoutMs: 200 } } };
    await expect(openManager({ datasources, log: { datasource: 'db' } }, onTestFinished)).rejects.toMatchObject({
      code: 'LOG_UNAVAILABLE',
    });
    const tm = await openManager({ datasources: { ...datasources, other: db.url } }, onTestFinished);
    expect(tm.logged).toContainEqual(expect.objectContaining({ level: 'warn', datasource: 'db' }));
    const ds = tm.datasource('db');
    await until(async () => (await failureOf(insert(ds, 1))).cause);
    expect((await failureOf(insert(ds, 1))).code).toBe('POOL_TIMEOUT');
    proxy.restore();
    await until(() => ds.stats().idle === 2);
    await ds.reconfigure({ pool: { acquireTimeoutMs: 60_000 } });
    await tm.transaction(() => Promise.all([insert(ds, 1), insert(tm.datasource('other'), 2)]));
    expect(await db.ids()).toEqual([1, 2]);
  });

  test.for(['a folder', 'a table'])(
    'two-phase commit and recovery work through PgBouncer, logged in %s',
    async (where, context) => {
      const dbs = await Promise.all([newDatabase(servers.postgres), newDatabase(servers.postgres)]);
      const bouncer = await startPgbouncer(servers.postgres, dbs);
      const proxy = await startProxy(bouncer);
      context.onTestFinished(() => Promise.all([proxy.stop(), bouncer.stop()]));
      const [a, b] = dbs.map((db) => ({ url: proxy.route(db.url), pool: { max: 4 } }));
      const log = where === 'a table' ? { datasource: 'a' } : undefined;
      const tm = await openManager({ datasources: { a, b }, log }, context.onTestFinished);
      const write = (id) =>
        tm.transaction(async () => {
          for (const name of ['a', 'b']) await tm.datasource(name).query('insert into entries values ($1)', [id]);
        });
      const ids = Array.from({ length: 21 }, (_, id) => id);
      await Promise.all(ids.slice(1).map(write));
      const cut = proxy.rule({ match: 'commit prepared', action: 'resetBefore' });
      await write(0);
      await until(() =>
        tm.recover().then(async () => (await Promise.all(dbs.map((db) => db.prepared()))).flat().length === 0),
      );
      expect([cut.hits, await dbs[0].ids(), await dbs[1].ids()]).toEqual([1, ids, ids]);
    },
  );
});

test('MariaDB turning read-only empties the pool, which refills when it takes writes again', async () => {
  const db = await newDatabase(servers.mariadb, { privileged: false });
  const tm = await openManager({ datasources: { db: { url: db.url, pool: { min: 2, validateOnBorrow: false } } } });
  const ds = tm.datasource('db');
  await until(() => ds.stats().idle === 2);
  await db.query('set global read_only = on');
  const error = await failureOf(writeAll(tm, ['db'], 1));
  const { destroyed } = ds.stats();
  await db.query('set global read_only = off');
  expect([error.errno, destroyed]).toEqual([1290, 2]);
  await until(() => ds.stats().idle === 2);
});

test('under load, the pools are whole again after every connection is killed and after a restart', async () => {
  const [a, b] = await Promise.all([newDatabase(servers.postgres), newDatabase(servers.mariadb)]);
  const pool = { min: 4, max: 4 };
  const datasources = { a: { url: a.url, pool }, b: { url: b.url, pool } };
  const tm = await openManager({ datasources, log: { datasource: 'a' }, recovery: { intervalMs: 200, graceMs: 200 } });
  const [committed, unknown] = [[], []];
  let [next, stopping] = [0, false];
  const workers = Array.from({ length: 8 }, async () => {
    while (!stopping && next < 100_000) {
      const id = next++;
      await tm
        .transaction(() => insert(tm.datasource('a'), id).then(() => insert(tm.datasource('b'), id)))
        .then(
          () => committed.push(id),
          (error) => error.code === 'OUTCOME_UNKNOWN' && unknown.push(id),
        );
    }
  });
  const mariadbSessions = () => b.query('select id from information_schema.processlist where user = ?', [b.user]);
  async function progress() {
    const goal = committed.length + 20;
    await until(() => committed.length >= goal);
  }
  try {
    await progress();
    await a.query('select pg_terminate_backend(pid) from unnest($1::int[]) as pid', [await sessionsOf(a)]);
    await b.query(`kill user '${b.user}'`);
    await progress();
    await Promise.all(Object.values(servers).map((server) => server.kill().then(() => server.start())));
    await progress();
  } finally {
    stopping = true;
    await Promise.all(workers);
  }
  await until(async () => (await a.prepared()).length + (await b.prepared()).length === 0);
  const stored = await a.ids();
  expect(await b.ids()).toEqual(stored);
  expect(stored.filter((id) => !unknown.includes(id))).toEqual(committed.sort((x, y) => x - y));
  await until(() => Object.values(tm.stats().datasources).every(({ idle, inUse }) => idle === 4 && inUse === 0));
  // Beside the pool, each datasource has at most two connections for unanim's own statements.
  await until(async () => (await sessionsOf(a)).length <= 6 && (await mariadbSessions()).length <= 6);
  await tm.close();
  await until(async () => (await sessionsOf(a)).length + (await mariadbSessions()).length === 0);
});

test('TLS is verified as the settings or the JDBC URL ask, with files that are read anew', async () => {
  const { postgres } = servers;
  const { ca, stranger, cert, key } = await makeCertificates(newFolder());
  const db = await newDatabase(postgres);
  await postgres.query(`alter system set ssl_cert_file = '${cert}'`);
  await postgres.query(`alter system set ssl_key_file = '${key}'`);
  await postgres.query('alter system set ssl = on');
  await postgres.query('select pg_reload_conf()');
  await until(async () => (await postgres.query('show ssl'))[0].ssl === 'on');
  const native = (tls) => openManager({ datasources: { db: { url: db.url, tls } } });
  const url = (file) => `${jdbc(db.url)}?sslmode=verify-full&amp;sslrootcert=${file}`;
  const xml = (file) => openXml(descriptor(classic('db', db, { url: url(file) })));
  const refusals = [
    native(true),
    native({ caFile: stranger }),
    native({ caFile: ca, servername: 'other.test' }),
    xml(stranger),
  ];
  for (const error of await Promise.all(refusals.map(failureOf))) {
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(/cert/i);
  }
  const trusting = [await native({ caFile: ca }), await xml(ca)].map((tm) => tm.datasource('db'));
  for (const ds of trusting)
    expect(await scalar(ds, 'select ssl from pg_stat_ssl where pid = pg_backend_pid()')).toBe(true);
  copyFileSync(stranger, ca);
  await trusting[0].flush();
  await expect(insert(trusting[0], 1)).rejects.toThrow(/cert/i);
});
