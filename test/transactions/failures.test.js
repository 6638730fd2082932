import { describe, expect, test } from 'vitest';
import { engines, failureOf, gate, meeting, useWorld } from './support.js';

const open = useWorld();
const ignore = () => {};

describe.concurrent('a statement that fails', () => {
  test('a swallowed PostgreSQL error rolls everything back, and the first failure is shown', async (t) => {
    const { tm, postgres, insert, expectIds } = await open(t);
    const work = async () => {
      await insert(1);
      await postgres.insert(1).catch(ignore);
      await expect(postgres.insert(2)).rejects.toThrow('duplicate key');
    };
    const error = await failureOf(tm.transaction(work));
    expect(error).toMatchObject({ code: 'ROLLED_BACK', reason: 'statementFailed', cause: { code: '23505' } });
    await expectIds([]);
  });

  test('MariaDB undoes only a duplicate key, so the transaction goes on', async (t) => {
    const { tm, mariadb, insert, expectIds } = await open(t);
    await tm.transaction(() => insert(1).then(() => mariadb.insert(1).catch(() => insert(2))));
    await expectIds([1, 2]);
  });

  test.for(['xa', 'local'])('nothing runs after a swallowed deadlock in a %s MariaDB branch', async (kind, t) => {
    const { tm, a } = await open(t, { a: { on: 'mariadb', kind, fresh: true } });
    await a.seed(1, 2);
    const meet = meeting(2);
    const run = (id) =>
      tm.transaction(async () => {
        await a.add(id).then(meet);
        await a.add(3 - id).catch(ignore);
        await a.insert(id + 10).catch(ignore);
      });
    const results = await Promise.allSettled([run(1), run(2)]);
    const loser = results.findIndex(({ status }) => status === 'rejected');
    expect(results[loser].reason).toMatchObject({ reason: 'deadlock', cause: { errno: 1213 } });
    expect(await a.ids()).toEqual([1, 2, 12 - loser]);
  });

  test.for([
    ['at prepare', 'prepareFailed', {}],
    ['at the commit of the last resource', 'commitRefused', { kind: 'local', fresh: true }],
  ])('a deferred constraint that fails %s rolls everything back', async ([, reason, settings], t) => {
    const { tm, a, b, insert, expectIds } = await open(t, { a: { on: 'postgres', ...settings }, b: 'mariadb' });
    await a.database.query(`alter table ${a.table} add unique (n) deferrable initially deferred`);
    const error = await failureOf(tm.transaction(() => insert(1).then(() => insert(2))));
    expect(error).toMatchObject({ reason, cause: { code: '23505' } });
    expect(await b.prepared(error.transactionId)).toEqual([]);
    await expectIds([]);
  });

  test.for(engines)(
    'one that still runs on %s when the callback returns, and then fails, rolls back',
    async (on, t) => {
      const world = await open(t);
      const work = () => world.insert(1).then(() => void world[on].insert(1));
      const error = await failureOf(world.tm.transaction(work));
      expect(error).toMatchObject({
        reason: 'statementFailed',
        cause: { message: expect.stringMatching(/duplicate/i) },
      });
      await world.expectIds([]);
    },
  );

  test('a chain of statements that was not awaited is never committed in part', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    await expect(tm.transaction(() => void insert(1).catch(ignore))).rejects.toThrow('was not awaited');
    await expectIds([]);
  });

  test.for(engines)('after a lost connection to %s nothing autocommits', async (on, t) => {
    const { tm, a, insert, expectIds } = await open(t, { a: { on, proxy: true }, b: 'postgres' });
    const work = async () => {
      await insert(1);
      a.proxy.resetAll();
      for (const id of [2, 3]) await failureOf(a.insert(id));
    };
    await expect(tm.transaction(work)).rejects.toMatchObject({ reason: 'statementFailed' });
    await expectIds([]);
  });

  test('a timer that outlives its transaction is refused, and writes nothing', async (t) => {
    const { tm, postgres, mariadb, insert, expectIds } = await open(t);
    const [ended, tried] = [gate(), gate()];
    const late = [() => postgres.insert(2), () => mariadb.insert(2), () => tm.transaction(() => insert(2))];
    await tm.transaction(() => {
      setTimeout(() => ended.opened.then(() => tried.open(Promise.all(late.map((work) => failureOf(work()))))));
      return insert(1);
    });
    ended.open();
    expect(await tried.opened).toMatchObject(late.map(() => ({ code: 'TRANSACTION_STATE', status: 'committed' })));
    await expectIds([1]);
  });
});

describe.concurrent('SQL that would end the transaction', () => {
  test('is refused before it is sent', async (t) => {
    const { tm, a, b, insert, expectIds } = await open(t, {
      a: 'postgres',
      b: { on: 'mariadb', kind: 'local', fresh: true },
    });
    const tries = [
      [a, 'commit'],
      [a, 'select 1; /* and */ END'],
      [b, 'COMMIT'],
      [b, 'create table other (id int)'],
    ];
    const work = async (tx) => {
      await insert(1);
      for (const [{ ds }, sql] of tries) await expect(ds.query(sql)).rejects.toThrow('on one database alone');
      tx.setRollbackOnly();
    };
    await expect(tm.transaction(work)).rejects.toMatchObject({ reason: 'rollbackOnly' });
    await expectIds([]);
  });

  test('is reported as heuristic when a procedure hides it, and never as a rollback', async (t) => {
    const { tm, a, b, insert } = await open(t, { a: 'postgres', b: { on: 'mariadb', kind: 'local', fresh: true } });
    await b.database.query('create procedure sneak() begin commit; end');
    const work = () => insert(1).then(() => b.ds.query('call sneak()').catch(() => b.insert(2)));
    const error = await failureOf(tm.transaction(work, { retries: 3 }));
    const branches = [
      { resource: 'a', outcome: 'rolledBack' },
      { resource: 'b', outcome: 'unknown' },
    ];
    expect(error).toMatchObject({ code: 'HEURISTIC', branches });
    expect([await a.ids(), await b.ids()]).toEqual([[], [1]]);
    expect((await tm.recover()).heuristic).toEqual([{ transactionId: error.transactionId, branches }]);
  });
});

describe.concurrent('retries', () => {
  test.for(engines)('run the callback again after a deadlock that %s found', async (on, t) => {
    const { tm, a } = await open(t, { a: on }, { deadlockCheckMs: 20 });
    await a.seed(1, 2);
    const meet = meeting(2);
    const seen = [];
    tm.on('deadlock', (event) => seen.push(event));
    const hide = (error) => Promise.reject(new Error(error.message));
    const run = (id) =>
      tm.transaction(
        () =>
          a
            .add(id)
            .then(meet)
            .then(() => a.add(3 - id).catch(hide)),
        { retries: 20 },
      );
    await Promise.all([run(1), run(2)]);
    expect(await a.values()).toEqual([2, 2]);
    expect(tm.stats().transactions.retried).toBeGreaterThan(0);
    expect(seen).toEqual([]);
  });

  test('run it again after a serialization failure, up to their number, but not after one that it got past', async (t) => {
    const { tm, a } = await open(t, { a: 'postgres' });
    await a.seed(1);
    let tries = 0;
    const clash = async () => {
      tries++;
      await a.read();
      await a.database.query(`update ${a.table} set n = n + 1`);
      await tm.transaction(() => a.add(1), { propagation: 'nested' });
    };
    const options = { isolation: 'repeatableRead', retries: 2 };
    await expect(tm.transaction(clash, options)).rejects.toMatchObject({ code: '40001' });
    expect(tries).toBe(3);
    const gettingPast = () => clash().catch(() => a.insert(2).then(() => a.insert(2)));
    await expect(tm.transaction(gettingPast, options)).rejects.toMatchObject({ code: '23505' });
    expect(tries).toBe(4);
  });

  test('run it again when the serialization failure comes at prepare', async (t) => {
    const { tm, a, b } = await open(t, { a: 'postgres', b: 'mariadb' });
    const [read, written] = [meeting(2), meeting(2)];
    const skew = (id) => () =>
      a
        .read()
        .then(read)
        .then(() => Promise.all([a.insert(id), b.insert(id)]))
        .then(written);
    await Promise.all([1, 2].map((id) => tm.transaction(skew(id), { isolation: 'serializable', retries: 20 })));
    expect([await a.ids(), await b.ids()]).toEqual([
      [1, 2],
      [1, 2],
    ]);
    expect(tm.stats().transactions.retried).toBeGreaterThan(0);
  });

  test.for(engines)('never follow an unknown outcome on %s, or an ordinary error', async (on, t) => {
    const { tm, a } = await open(t, { a: { on, proxy: true } });
    const work = () =>
      a.insert(1).then(() =>
        a.proxy.rule({
          match: (text, { sent }) => /commit/i.test(text) && sent.includes(a.table),
          action: 'resetAfter',
        }),
      );
    await expect(tm.transaction(work, { retries: 3 })).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' });
    await expect(tm.transaction(work, { retries: 3 })).rejects.toThrow(/duplicate/i);
    expect(tm.stats().transactions).toMatchObject({ begun: 2, unknown: 1 });
    expect(await a.ids()).toEqual([1]);
  });
});
