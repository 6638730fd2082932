import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { ConfigError, PoolTimeoutError } from '../../src/index.js';
import { newDatabase, newFolder, openManager } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { failureOf, hold, insert, pausedIn, pidOf, scalar, sessionsOf, usePostgres, warm } from './support.js';

const servers = usePostgres();

async function open({ onTestFinished }, settings = {}, more = {}) {
  const [db, proxy] = await Promise.all([newDatabase(servers.postgres), startProxy(servers.postgres)]);
  onTestFinished(() => proxy.stop());
  const datasources = { db: { url: proxy.route(db.url), ...settings } };
  const tm = await openManager({ datasources, ...more }, onTestFinished);
  return { db, proxy, tm, ds: tm.datasource('db') };
}

describe.concurrent('a running datasource', () => {
  test("lends one connection to withConnection, which is the transaction's inside one", async (context) => {
    const { db, tm, ds } = await open(context);
    let kept;
    const seen = await ds.withConnection(async (connection) => {
      kept = connection;
      await connection.query("set application_name = 'mine'");
      return [await scalar(connection, 'show application_name'), await scalar(ds, 'show application_name')];
    });
    expect(seen).toEqual(['mine', 'unanim']);
    await expect(insert(kept, 1)).rejects.toMatchObject({ code: 'TRANSACTION_STATE' });
    await tm.transaction(async () => expect(await ds.withConnection(pidOf)).toBe(await pidOf(ds)));
    const leftOpen = ds.withConnection((connection) => connection.query('begin').then(() => insert(connection, 2)));
    await expect(leftOpen).rejects.toThrow(/left a transaction open/);
    expect(await db.ids()).toEqual([]);
    expect(ds.stats()).toMatchObject({ created: 2, destroyed: 1, open: 1, idle: 1, inUse: 0, acquired: 4 });
  });

  test('renews every connection at flush, and one in use only when it comes back', async (context) => {
    const { db, tm, ds } = await open(context);
    const before = await warm(ds, 2);
    const [first, second] = [() => insert(ds, 1), () => insert(ds, 2)];
    const tx = await pausedIn((fn) => tm.transaction(fn), first, second);
    await ds.flush();
    expect(ds.stats()).toMatchObject({ open: 1, inUse: 1 });
    await tx.release();
    expect(before).not.toContain(await pidOf(ds));
    expect(await db.ids()).toEqual([1, 2]);
  });

  test('grows for a waiter at reconfigure, and keeps its settings if the new ones will not do', async (context) => {
    const { db, ds } = await open(context, { pool: { max: 1 } }, { log: { datasource: 'db' } });
    const held = await hold(ds);
    const waiting = pidOf(ds);
    await ds.reconfigure({ pool: { max: 2 } });
    const pid = await waiting;
    const other = await servers.postgres.createDatabase();
    for (const bad of [{ password: 'wrong' }, { pool: { min: 3 } }, { kind: 'none' }, { url: other.url }]) {
      await expect(ds.reconfigure(bad)).rejects.toBeInstanceOf(ConfigError);
    }
    expect(await pidOf(ds)).toBe(pid);
    await ds.reconfigure({ url: db.url, isolation: 'serializable' });
    await held.release();
    expect(await scalar(ds, 'show transaction_isolation')).toBe('serializable');
  });

  test('can be added, and removed while a transaction that has yet to use it runs', async (context) => {
    const [{ db, tm, ds }, extra] = await Promise.all([open(context), newDatabase(servers.postgres)]);
    await expect(tm.addDatasource('java:/db', extra.url)).rejects.toThrow(/taken/);
    await expect(tm.addDatasource('extra', { url: extra.url, password: 'wrong' })).rejects.toThrow(/cannot log in/);
    const added = await tm.addDatasource('extra', extra.url);
    const [first, second] = [() => insert(ds, 1), () => insert(tm.datasource('extra'), 1)];
    const tx = await pausedIn((fn) => tm.transaction(fn), first, second);
    const removed = tm.removeDatasource('extra');
    await until(() => !tm.stats().datasources.extra);
    await expect(tm.transaction(() => insert(added, 2))).rejects.toMatchObject({ code: 'CLOSED' });
    await Promise.all([tx.release(), removed]);
    expect([await db.ids(), await extra.ids()]).toEqual([[1], [1]]);
    await until(async () => (await sessionsOf(extra)).length === 0);
    await tm.addDatasource('extra', extra.url);
    await tm.transaction(() => insert(added, 3));
  });

  test('can be removed from inside a transaction without waiting for itself', async (context) => {
    const { db, tm, ds } = await open(context);
    await tm.transaction(
      async () => {
        await insert(ds, 1);
        await tm.removeDatasource('db');
        await insert(ds, 2);
      },
      { timeoutMs: 10_000 },
    );
    expect(await db.ids()).toEqual([1, 2]);
  });

  test.for(['file', 'function'])('picks up a rotated password from a %s', async (from, context) => {
    const file = join(newFolder(context.onTestFinished), 'password');
    let password = servers.postgres.password;
    writeFileSync(file, `${password}\n`);
    const { db, ds } = await open(
      context,
      from === 'file' ? { passwordFile: file } : { password: async () => password },
    );
    await db.query(`alter role ${db.user} password 'rotated'`);
    await expect(insert(ds, 1)).rejects.toMatchObject({ code: '28P01' });
    password = 'rotated';
    writeFileSync(file, `${password}\n`);
    await insert(ds, 2);
    expect(await db.ids()).toEqual([2]);
  });

  test('renews connections at their lifetime, and shows where one that is kept was borrowed', async (context) => {
    const { db, tm, ds } = await open(context, { pool: { min: 1, maxLifetimeMs: 300, leakWarningMs: 100 } });
    const pid = await pidOf(ds);
    await until(async () => !(await sessionsOf(db)).includes(pid));
    const forgetful = (fn) => tm.transaction(() => ds.query('select 1').then(fn));
    const careless = (fn) => ds.withConnection(fn);
    for (const borrow of [forgetful, careless]) {
      const held = await pausedIn(borrow);
      const place = borrow === careless ? /leaked.*careless/s : /leaked.*running\.test\.js/s;
      await until(() => tm.logged.some(({ message }) => place.test(message)));
      await held.release();
    }
  });

  test('replaces a connection whose check gets no answer', async (context) => {
    const { proxy, ds } = await open(context, {
      pool: { min: 1, keepaliveMs: 50, validationTimeoutMs: 200, validationSql: 'select 42' },
    });
    await proxy.rule({ match: 'select 42', action: 'blackHole' }).hit;
    await until(() => ds.stats().destroyed > 0 && ds.stats().open === 1);
  });

  test('never repeats a statement that may have run', async (context) => {
    const { db, proxy, tm, ds } = await open(context);
    await db.query('create sequence runs');
    const run = () => ds.query("select nextval('runs')");
    for (const attempt of [run, () => tm.transaction(run)]) {
      proxy.rule({ match: 'nextval', action: 'resetAfter' });
      await failureOf(attempt());
    }
    expect(await db.query('select last_value::int from runs')).toEqual([{ last_value: 2 }]);
  });

  test('replaces unseen a connection that was killed just before its branch began', async (context) => {
    const { db, proxy, tm, ds } = await open(context, { pool: { validateOnBorrow: false } });
    const pid = await pidOf(ds);
    const farewell = proxy.rule({ match: '57P01', direction: 'response', action: 'hold' });
    await db.query('select pg_terminate_backend($1)', [pid]);
    await farewell.hit;
    const done = tm.transaction(() => insert(ds, 1));
    await until(() => ds.stats().inUse === 1);
    farewell.release();
    await done;
    expect(await db.ids()).toEqual([1]);
  });

  test("ends a wait at the transaction's signal, and serves the others in order", async (context) => {
    const { tm, ds } = await open(context, { pool: { max: 1 } });
    const held = await hold(ds);
    const [served, controller] = [[], new AbortController()];
    const wait = (n, signal) => tm.transaction(() => pidOf(ds).then(() => served.push(n)), { signal });
    const waits = [wait(1), failureOf(wait(2, controller.signal)), wait(3), wait(4)];
    await until(() => ds.stats().waiting === 4);
    controller.abort();
    expect(await waits[1]).toMatchObject({ code: 'ROLLED_BACK', reason: 'aborted' });
    await Promise.all([held.release(), ...waits]);
    expect(served).toEqual([1, 3, 4]);
  });

  test.for([{ maxWaiters: 0 }, { acquireTimeoutMs: 100 }])(
    'refuses an overload of ten times the pool while it lasts, with %o, and then serves in full',
    async (limit, context) => {
      const { db, tm, ds } = await open(context, { pool: { min: 4, max: 4, validateOnBorrow: false, ...limit } });
      await until(() => ds.stats().idle === 4);
      const [refused, inside] = [[], []];
      const write = (id, pause) => tm.transaction(() => insert(ds, id).then(pause));
      const pause = () => new Promise((resolve) => inside.push(resolve));
      const load = Array.from({ length: 40 }, (_, id) => write(id, pause).catch((error) => refused.push(error)));
      await until(() => refused.length === 36 && inside.length === 4);
      for (const error of refused) expect(error).toBeInstanceOf(PoolTimeoutError);
      for (const go of inside) go();
      await Promise.all(load);
      for (let round = 1; round <= 10; round++) await Promise.all([0, 1, 2, 3].map((n) => write(round * 100 + n)));
      expect((await db.ids()).length).toBe(44);
      expect(ds.stats()).toMatchObject({ idle: 4, waiting: 0, created: 4, timeouts: 36 });
    },
  );
});
