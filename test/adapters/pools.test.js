// What both pools promise, through the drivers' own interfaces.
import { AsyncResource } from 'node:async_hooks';
import { Readable } from 'node:stream';
import mysql from 'mysql2';
import pg from 'pg';
import Cursor from 'pg-cursor';
import QueryStream from 'pg-query-stream';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { asMysqlPool } from '../../src/adapters/mysql2/index.js';
import { asPgPool } from '../../src/adapters/pg/index.js';
import { useServers } from '../support/manager.js';
import { until } from '../support/until.js';
import { fail, openPair, range, series } from './support.js';

const servers = useServers();
const lost = AsyncResource.bind((fn) => fn());
const insert = (id) => `insert into entries values (${id})`;
const rolledBack = (why) => ({ code: 'ROLLED_BACK', message: expect.stringMatching(why) });
const refused = { code: 'TRANSACTION_STATE' };
const cleanUps = [];
let pair;
let tm;

beforeAll(async () => {
  const settings = { pool: { max: 2 }, trackStatements: true };
  pair = await openPair(servers, settings, (cleanUp) => cleanUps.unshift(cleanUp));
  tm = pair.tm;
});
beforeEach(async () => {
  await Promise.all([pair.postgres, pair.mariadb].map((database) => database.query('delete from entries')));
  tm.logged.length = 0;
  return () => until(() => Object.values(tm.stats().datasources).every(({ inUse }) => inUse === 0));
});
afterAll(async () => {
  for (const cleanUp of cleanUps) await cleanUp();
});

const drivers = {
  postgres: {
    pool: asPgPool,
    connect: (pool) => pool.connect(),
    stream: (client, sql) => client.query(new QueryStream(sql)),
  },
  mariadb: {
    pool: asMysqlPool,
    connect: (pool) => pool.promise().getConnection(),
    stream: (client, sql) => client.connection.query(sql).stream(),
  },
};

describe.each(Object.entries(drivers))('%s', (kind, driver) => {
  const ds = () => tm.datasource(kind);
  const connect = () => driver.connect(driver.pool(ds()));
  const ids = () => pair[kind].ids();
  const inTransaction = (fn) => tm.transaction(async () => fn(await connect()));
  const all = async (client, ...statements) => {
    for (const sql of statements) await client.query(sql);
  };

  test('takes no pooled connection for what is checked out inside a transaction', async () => {
    await tm.transaction(async () => {
      const clients = await Promise.all(range(5).map(connect));
      expect(ds().stats().inUse).toBe(0);
      await Promise.all(clients.map((client, id) => client.query(insert(id))));
      expect(ds().stats().inUse).toBe(1);
    });
    expect(await ids()).toEqual(range(5, 0));
  });

  test('sends each statement of a held connection to the transaction that is current then', async () => {
    const [client, other] = [await connect(), await connect()];
    await tm.transaction(() => client.query(insert(1)));
    await expect(tm.transaction(() => client.query(insert(8)).then(fail))).rejects.toThrow('on purpose');
    await client.query(insert(2));
    other.release();
    const work = async () => {
      await client.query(insert(9));
      client.release();
      const inner = await connect();
      await tm.transaction(() => inner.query(insert(3)), { propagation: 'requiresNew' });
      fail();
    };
    await expect(tm.transaction(work)).rejects.toThrow('on purpose');
    expect(await ids()).toEqual([1, 2, 3]);
  });

  test('never autocommits from a lost context, during the transaction or after it', async () => {
    let kept;
    const work = async (client) => {
      kept = client;
      await lost(() => client.query(insert(1)));
      fail();
    };
    await expect(inTransaction(work)).rejects.toThrow('on purpose');
    await expect(kept.query(insert(2))).rejects.toMatchObject(refused);

    const early = await connect();
    const begunInside = () => early.query('begin').then(() => lost(() => all(early, insert(3), 'commit')));
    await expect(tm.transaction(() => begunInside().then(fail))).rejects.toThrow('on purpose');
    early.release();
    expect(await ids()).toEqual([]);
  });

  test("delivers callbacks and events in the issuer's context", async () => {
    const pool = driver.pool(ds());
    const starts = [
      (done) => pool.query('select 1', done),
      (done) => pool[kind === 'postgres' ? 'connect' : 'getConnection'](done),
      (done) => connect().then((client) => driver.stream(client, 'select 1').on('data', done)),
      (done) => pool.query('commit and chain', done),
    ];
    const check = (tx) => Promise.all(starts.map((start) => new Promise((end) => start(() => end(tm.current === tx)))));
    const seen = [];
    await Promise.allSettled(range(2).map(() => tm.transaction(async (tx) => seen.push(...(await check(tx))))));
    expect(seen).toEqual(Array(8).fill(true));
  });

  test('keeps the order of statements that are not awaited, also behind a BEGIN that waits', async () => {
    await tm.transaction(async () => {
      const clients = await Promise.all(range(3).map(connect));
      const script = (id) => [
        'BEGIN',
        insert(id),
        id === 1 ? 'ROLLBACK' : 'COMMIT',
        'begin;',
        insert(id + 10),
        'commit',
      ];
      await Promise.all(clients.flatMap((client, id) => script(id).map((sql) => client.query(sql))));
    });
    expect(await ids()).toEqual([0, 2, 10, 11, 12]);
  });

  test("mixes the ORM's transaction with nested scopes, either way round", async () => {
    const nested = (fn) => tm.transaction(fn, { propagation: 'nested' });
    await inTransaction(async (client) => {
      await client.query('begin');
      await nested(() => client.query(insert(8)).then(fail)).catch(() => {});
      await nested(() => client.query(insert(1)));
      await client.query('commit');
      await nested(() => all(client, 'begin', insert(9), 'commit').then(fail)).catch(() => {});
      await nested(() => all(client, 'begin', insert(7), 'rollback', insert(2)));
    });
    expect(await ids()).toEqual([1, 2]);
  });

  test.each(['rollback', 'rollback to savepoint a'])('commits nothing if "%s" would undo other work', async (sql) => {
    const work = async (client) => {
      await all(client, 'begin', 'savepoint a', insert(1));
      await ds().query(insert(2));
      await all(client, sql, 'commit', insert(3));
    };
    await expect(inTransaction(work)).rejects.toMatchObject(rolledBack(/from outside it/));
    expect(await ids()).toEqual([]);
  });

  test.each([true, false])("commits nothing if the ORM's transaction is left open (released: %s)", async (release) => {
    const work = (client) => all(client, 'begin', insert(1)).then(() => release && client.release());
    await expect(inTransaction(work)).rejects.toMatchObject(rolledBack(/left open/));
    expect(await ids()).toEqual([]);
  });

  test('refuses other ways to end the transaction, and a released connection', async () => {
    await inTransaction(async (client) => {
      await client.query(insert(1));
      await expect(client.query('commit and chain')).rejects.toMatchObject(refused);
      await all(client, '/* stray */ commit');
      expect(await ids()).toEqual([]);
      client.release();
      await expect(client.query(insert(2))).rejects.toMatchObject(refused);
    });
    expect(await ids()).toEqual([1]);
  });

  test('does not pool a connection that is released in a transaction', async () => {
    const { destroyed } = ds().stats();
    const client = await connect();
    await all(client, 'begin', insert(1));
    client.release();
    await until(() => ds().stats().destroyed === destroyed + 1);
    await Promise.all([2, 3].map((id) => ds().query(insert(id))));
    expect(await ids()).toEqual([2, 3]);
  });

  test.each([0, 1])('commits with a stream left open after %i rows, warns, and fails its reader', async (count) => {
    const stream = await inTransaction(async (client) => {
      await client.query(insert(1));
      const stream = driver.stream(client, `${series[kind](5000)} where 'secret' <> ''`);
      if (count) await new Promise((resolve) => stream.once('readable', resolve));
      return stream;
    });
    expect(await ids()).toEqual([1]);
    expect(tm.logged).toMatchObject([{ level: 'warn', datasource: kind, message: expect.stringMatching(/left open/) }]);
    expect(JSON.stringify(tm.logged)).not.toContain('secret');
    await expect(Readable.from(stream).toArray()).rejects.toThrow(/Read it to the end|Premature close/);
  });

  test('rolls back with a stream left open, and keeps the connection', async () => {
    const { destroyed } = ds().stats();
    const work = async (client) => {
      await client.query(insert(1));
      await client.query('select 1');
      const stream = driver.stream(client, series[kind](500));
      await new Promise((resolve) => stream.once('readable', resolve));
      fail();
    };
    await expect(inTransaction(work)).rejects.toThrow('on purpose');
    expect([await ids(), ds().stats().destroyed]).toEqual([[], destroyed]);
  });

  test('gets the connection back from a stream that is left open outside a transaction', async () => {
    const client = await connect();
    const stream = driver.stream(client, series[kind](5000));
    await new Promise((resolve) => stream.once('readable', resolve));
    client.release();
    await until(() => ds().stats().inUse === 0);
    expect(ds().stats().idle).toBeGreaterThan(0);
  });

  test('bounds how far it reads a stream ahead, and passes on the error of a stream', async () => {
    await inTransaction(async (client) => {
      const stream = driver.stream(client, series[kind](102_000));
      await client.query(insert(1));
      await expect(stream.toArray()).rejects.toMatchObject({ code: 'LIMIT' });
      await client.query('begin');
      await expect(driver.stream(client, 'select * from missing').toArray()).rejects.toThrow(/missing/);
      await client.query('rollback');
    });
    expect(await ids()).toEqual([1]);
  });

  test('refuses a datasource of another kind, and says which', () => {
    expect(() => driver.pool(tm.datasource(kind === 'postgres' ? 'mariadb' : 'postgres'))).toThrow(
      /needs a datasource/,
    );
    expect(() => driver.pool('orders')).toThrow(/tm\.datasource/);
  });
});

describe('as on the driver', () => {
  test.each(['inside', 'outside'])("gives pg's own results and errors %s a transaction", async (where) => {
    const observe = async (pool) => {
      const client = await pool.connect();
      const notices = [];
      client.on('notice', ({ message }) => notices.push(message));
      const types = { getTypeParser: () => (text) => `<${text}>` };
      const results = [
        await pool.query('select $1::int as n, $2::jsonb as j', [1, { a: [] }]),
        await client.query({ name: 'named', text: 'select $1::int, 2', values: [1], rowMode: 'array', types }),
        ...(await client.query("select 1; do $$begin raise notice 'hello'; end$$")),
        await new Promise((resolve) => client.query(new pg.Query('select 3')).on('end', resolve)),
        await client.query('begin'),
      ].map(({ command, rowCount, rows, fields }) => ({ command, rowCount, rows, fields }));
      const cursor = client.query(new Cursor(series.postgres(3)));
      const pages = [await cursor.read(2), await cursor.read(2), await cursor.read(2), await cursor.close()];
      client.setTypeParser(23, (text) => `#${text}`);
      const { rows } = await client.query('select 4 as n');
      const error = await client.query('select 1 / 0').catch((error) => error);
      await client.query('rollback');
      client.release();
      return { results, pages, rows, notices, error: [error.constructor, error.code] };
    };
    const real = new pg.Pool({ connectionString: pair.postgres.url });
    const expected = await observe(real).finally(() => real.end());
    const pool = asPgPool(tm.datasource('postgres'));
    expect(await (where === 'inside' ? tm.transaction(() => observe(pool)) : observe(pool))).toEqual(expected);
    expect((await pool.query('select 4 as n')).rows).toEqual([{ n: 4 }]);
    expect(pool).toBeInstanceOf(pg.Pool);
  });

  test.each(['inside', 'outside'])("gives mysql2's own results and errors %s a transaction", async (where) => {
    const observe = async (core) => {
      const pool = core.promise();
      const connection = await pool.getConnection();
      const prepared = await connection.prepare('select ? + 1 as n');
      const events = [];
      const query = connection.connection.query(series.mariadb(2));
      query.on('fields', ([{ name }]) => events.push(name)).on('result', (row) => events.push(row));
      await new Promise((resolve) => query.on('end', resolve));
      await connection.beginTransaction();
      const results = [
        await pool.query('select ? as a, ?? from (select 1 as b) t', ["it's", 'b']),
        await pool.execute('select ? as a', ['x']),
        await connection.query({ sql: 'select 1, 2', rowsAsArray: true }),
        await connection.query({ sql: 'select :a as a', namedPlaceholders: true, typeCast: () => 'cast' }, { a: 1 }),
        await prepared.execute([1]),
      ].map(([rows, fields]) => [rows, fields.map(({ name, columnType }) => [name, columnType])]);
      await connection.rollback();
      await connection.beginTransaction();
      const [{ affectedRows }] = await connection.execute('insert into entries values (?)', [1]);
      const { code, errno } = await connection.query(insert(1)).catch((error) => error);
      await connection.rollback();
      await connection.ping();
      const text = [pool.escape("a'b"), connection.format('? ??', [new Date(0), 'c']), core.escapeId('d')];
      connection.release();
      return { results, events, affectedRows, code, errno, text };
    };
    const real = mysql.createPool(pair.mariadb.url);
    const expected = await observe(real).finally(() => real.promise().end());
    const pool = asMysqlPool(tm.datasource('mariadb'));
    expect(await (where === 'inside' ? tm.transaction(() => observe(pool)) : observe(pool))).toEqual(expected);
    expect(await pair.mariadb.ids()).toEqual([]);
  });

  test("rejects the COMMIT of an ORM's transaction in which PostgreSQL refused a statement, and undoes it", async () => {
    await tm.transaction(async () => {
      const client = await asPgPool(tm.datasource('postgres')).connect();
      for (const sql of [insert(1), 'begin', insert(9)]) await client.query(sql);
      await client.query('select 1 / 0').catch(() => {});
      await expect(client.query('commit')).rejects.toThrow(/division by zero/);
      await client.query(insert(2));
    });
    expect(await pair.postgres.ids()).toEqual([1, 2]);
  });

  test('hears notifications on a client outside a transaction, and warns of a listener that is never called', async () => {
    const client = await asPgPool(tm.datasource('postgres')).on('connect', fail).connect();
    const heard = new Promise((resolve) => client.on('notification', resolve));
    await client.query('listen news');
    await pair.postgres.query("notify news, 'hello'");
    expect((await heard).payload).toBe('hello');
    client.release(true);
    expect(tm.logged).toMatchObject([{ fix: expect.stringContaining('initSql') }]);
  });
});
