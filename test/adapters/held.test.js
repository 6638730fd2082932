// A connection object whose own transaction and ours do not begin and end in step.
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { asMysqlPool } from '../../src/adapters/mysql2/index.js';
import { asPgPool } from '../../src/adapters/pg/index.js';
import { useServers } from '../support/manager.js';
import { until } from '../support/until.js';
import { fail, openPair, series } from './support.js';

const servers = useServers();
const insert = (id) => `insert into entries values (${id})`;
const refused = { code: 'TRANSACTION_STATE' };
const cleanUps = [];
const clients = [];
let pair;
let tm;

beforeAll(async () => {
  pair = await openPair(servers, {}, (cleanUp) => cleanUps.unshift(cleanUp));
  tm = pair.tm;
});
beforeEach(async () => {
  await Promise.all([pair.postgres, pair.mariadb].map((database) => database.query('delete from entries')));
  return () => {
    for (const client of clients.splice(0)) client.release();
    return until(() => Object.values(tm.stats().datasources).every(({ inUse }) => inUse === 0));
  };
});
afterAll(async () => {
  for (const cleanUp of cleanUps) await cleanUp();
});

describe.each(['postgres', 'mariadb'])('%s', (kind) => {
  const ds = () => tm.datasource(kind);
  const ids = () => pair[kind].ids();
  const connect = async () => {
    const client = await (kind === 'postgres' ? asPgPool(ds()).connect() : asMysqlPool(ds()).promise().getConnection());
    clients.push(client);
    return client;
  };
  const all = async (client, ...statements) => {
    for (const sql of statements) await client.query(sql);
  };
  const outlived = async () => {
    const client = await connect();
    await expect(tm.transaction(() => all(client, 'begin', insert(7)).then(fail))).rejects.toThrow('on purpose');
    return client;
  };

  test("rejects the rest of an ORM's transaction that outlives ours, until the ORM rolls back", async () => {
    const client = await outlived();
    await expect(client.query(insert(8))).rejects.toMatchObject(refused);
    await expect(tm.transaction(() => client.query(insert(9)))).rejects.toMatchObject(refused);
    await all(client, 'rollback', insert(1));
    expect(await ids()).toEqual([1]);
  });

  test.each(['outside', 'inside another'])('rejects the COMMIT of such a transaction %s', async (where) => {
    const client = await outlived();
    const commit = () => client.query('commit');
    await expect(where === 'outside' ? commit() : tm.transaction(commit)).rejects.toMatchObject(refused);
  });

  const unusual = kind === 'postgres' ? 'begin; select 1' : 'begin # why';
  test.each(['begin', unusual])('keeps work of ours apart from a transaction begun outside with %j', async (sql) => {
    const client = await connect();
    await all(client, sql, insert(8));
    await tm.transaction(async () => {
      await expect(client.query(insert(9))).rejects.toThrow(/began outside/);
      await all(client, 'rollback', insert(1));
    });
    expect(await ids()).toEqual([1]);
  });

  test('sends a ROLLBACK from inside ours to a transaction whose BEGIN has not been answered', async () => {
    const client = await connect();
    const sent = [client.query('begin'), client.query(insert(9))];
    await Promise.all([...sent, tm.transaction(() => client.query('rollback'))]);
    await all(client, insert(1), 'commit');
    expect(await ids()).toEqual([1]);
  });

  test("commits nothing of an ORM's transaction whose COMMIT failed, though no ROLLBACK follows", async () => {
    const work = async () => {
      const client = await connect();
      // Releasing the outer savepoint takes the inner one along.
      await ds().query('savepoint outer_one');
      await all(client, 'begin', insert(9), 'release savepoint outer_one');
      await expect(client.query('commit')).rejects.toThrow(/does not exist/);
    };
    await expect(tm.transaction(work)).rejects.toMatchObject({ code: 'ROLLED_BACK' });
    expect(await ids()).toEqual([]);
  });
});

test('does not let a commit wait for the end of an endless MySQL stream that was left open', async () => {
  const { tm, mariadb } = await openPair(servers, {}, undefined, { stepTimeoutMs: 1500 });
  const work = async () => {
    await tm.datasource('mariadb').query(insert(9));
    const stream = asMysqlPool(tm.datasource('mariadb')).query(series.mariadb(1e12)).stream();
    await new Promise((resolve) => stream.once('readable', resolve));
  };
  const ending = tm.transaction(work, { timeoutMs: 15_000 });
  await expect(ending).rejects.toMatchObject({ code: 'ROLLED_BACK', message: expect.stringMatching(/LIMIT/) });
  expect(await mariadb.ids()).toEqual([]);
});
