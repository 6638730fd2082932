import { describe, expect, test } from 'vitest';
import { engines, failureOf, gate, memoryResource, useWorld } from './support.js';

const open = useWorld();
const boom = new Error('boom');
const fail = () => Promise.reject(boom);
const nested = { propagation: 'nested' };

describe.concurrent('propagation', () => {
  test.for([
    ['required', 'new', 'same'],
    ['requiresNew', 'new', 'new'],
    ['nested', 'new', 'same'],
    ['mandatory', 'refused', 'same'],
    ['supports', 'none', 'same'],
    ['notSupported', 'none', 'none'],
    ['never', 'none', 'refused'],
  ])('%s: %s outside a transaction, and %s inside one', async ([propagation, outside, inside], t) => {
    const { tm, insert, expectIds } = await open(t);
    const attempt = (id, outer) => {
      const work = async (tx) => {
        await insert(id);
        expect(tm.current).toBe(tx);
        return tx ? (tx === outer ? 'same' : 'new') : 'none';
      };
      return tm.transaction(work, { propagation }).catch(({ code }) => code === 'TRANSACTION_STATE' && 'refused');
    };
    expect(await attempt(1)).toBe(outside);
    const outer = tm.transaction(async (tx) => {
      await insert(2);
      expect(await attempt(3, tx)).toBe(inside);
      expect(tm.current).toBe(tx);
      throw boom;
    });
    await expect(outer).rejects.toBe(boom);
    await expectIds([outside !== 'refused' && 1, ['new', 'none'].includes(inside) && 3].filter(Boolean));
  });

  test('an error that leaves an inner scope dooms the transaction, and the commit names it', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const outer = tm.transaction(async (tx) => {
      await tm.transaction(() => insert(1).then(fail)).catch(() => {});
      expect(tx.status).toBe('markedRollback');
    });
    const error = await failureOf(outer);
    expect(error).toMatchObject({ reason: 'rollbackOnly', cause: boom, message: expect.stringContaining('boom') });
    await expectIds([]);
  });

  test('the commit waits for an inner scope that was not awaited', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    await tm.transaction(() => void tm.transaction(() => insert(1).then(() => insert(2))));
    await expectIds([1, 2]);
  });

  test('work outside a transaction keeps its place in the pool through an ordinary rollback', async (t) => {
    const { tm, a } = await open(t, { a: { on: 'postgres', kind: 'none', pool: { max: 1 } } });
    const writes = [];
    const audited = (id, end) => () => {
      writes.push(a.insert(id).then(undefined, (error) => error));
      return end();
    };
    await a.ds.withConnection(async () => {
      await failureOf(tm.transaction(audited(1, fail)));
      const hanging = audited(2, () => writes[1]);
      await failureOf(tm.transaction(hanging, { timeoutMs: 1 }));
    });
    expect(await Promise.all(writes)).toMatchObject([{ rowCount: 1 }, { reason: 'timeout' }]);
    expect(await a.ids()).toEqual([1]);
  });

  test('two managers do not see each other', async (t) => {
    const [one, two] = await Promise.all([open(t, { a: 'postgres' }), open(t, { a: 'postgres' })]);
    await failureOf(one.tm.transaction(() => two.insert(1).then(fail)));
    await two.expectIds([1]);
  });

  test('a transaction by hand commits once, and one left open is rolled back when it is disposed of', async (t) => {
    const { tm, insert, expectIds, inUse } = await open(t);
    const [kept, left] = [tm.begin(), tm.begin()];
    await Promise.all([kept.run(() => insert(1)), left.run(() => insert(2))]);
    expect(tm.current).toBeUndefined();
    await kept.commit();
    await left[Symbol.asyncDispose]();
    await expect(kept.commit()).rejects.toThrow('called already');
    await expect(kept.rollback()).rejects.toMatchObject({ code: 'TRANSACTION_STATE' });
    await expect(left.commit()).rejects.toMatchObject({ code: 'ROLLED_BACK' });
    await expect(tm.transaction((tx) => tx.commit())).rejects.toThrow('ends when its callback does');
    await expectIds([1]);
    expect(inUse()).toBe(0);
  });
});

describe.concurrent('nested', () => {
  test.for(engines)('undoes its own work on every branch, also on %s which first joins inside it', async (late, t) => {
    const world = await open(t);
    const { tm, insert } = world;
    const early = world[engines.find((on) => on !== late)];
    await tm.transaction(async () => {
      await early.insert(1);
      await expect(tm.transaction(() => insert(2).then(fail), nested)).rejects.toBe(boom);
      await world[late].insert(1);
      await tm.transaction(() => insert(3), nested);
    });
    await world.expectIds([1, 3]);
  });

  test('takes the scopes that were kept inside it along when it is undone', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const middle = async () => {
      await tm.transaction(() => insert(1), nested);
      await tm.transaction(() => insert(2).then(fail), nested).catch(() => {});
      await insert(3).then(fail);
    };
    await tm.transaction(() => tm.transaction(middle, nested).catch(() => insert(4)));
    await expectIds([4]);
  });

  test('contains a failed PostgreSQL statement, even a swallowed one, and a failed inner scope', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    await tm.transaction(async () => {
      await insert(1);
      await expect(tm.transaction(() => insert(1), nested)).rejects.toMatchObject({ code: '23505' });
      await expect(tm.transaction(() => insert(1).catch(() => {}), nested)).rejects.toMatchObject({ code: '23505' });
      const swallowing = () => tm.transaction(() => insert(2).then(fail)).catch(() => {});
      await expect(tm.transaction(swallowing, nested)).rejects.toBe(boom);
      await insert(3);
    });
    await expectIds([1, 3]);
  });

  test('scopes that start together take turns', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const part = (id) => tm.transaction(() => insert(id).then(() => id % 2 || fail()), nested);
    await tm.transaction(() => Promise.allSettled([1, 2, 3, 4, 5].map(part)));
    await expectIds([1, 3, 5]);
  });

  test('dooms the transaction where savepoints would undo too much or too little', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const [inside, outside] = [gate(), gate()];
    const interleaved = () =>
      Promise.allSettled([
        tm.transaction(
          () =>
            insert(1)
              .then(inside.open)
              .then(() => outside.opened)
              .then(fail),
          nested,
        ),
        inside.opened.then(() => insert(2)).then(outside.open),
      ]);
    await expect(tm.transaction(interleaved)).rejects.toThrow('a statement from outside it ran');
    const enlisting = () => tm.transaction((tx) => fail(tx.enlist(memoryResource('queue'))), nested).catch(() => {});
    await expect(tm.transaction(enlisting)).rejects.toThrow('"queue" has no savepoints');
    await expectIds([]);
  });

  test('goes on when a joined scope inside it fails only after it was undone', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const [begun, undone] = [gate(), gate()];
    const slow = async () => {
      await insert(1).then(begun.open);
      await undone.opened.then(() => insert(2));
    };
    const both = () => Promise.all([tm.transaction(slow), begun.opened.then(fail)]);
    await tm.transaction(() => tm.transaction(both, nested).catch(() => insert(3).then(undone.open)));
    await expectIds([3]);
  });

  test('takes the work of a tx.run() inside it along when it is undone', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const tx = tm.begin();
    const save = (id) => tx.run(() => insert(id));
    await tx.run(() => tm.transaction(() => save(1).then(fail), nested).catch(() => save(2)));
    await tx.commit();
    await expectIds([2]);
  });

  test('refuses late work of a scope that was undone, and drops its hooks', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const undone = gate();
    const heard = [];
    await tm.transaction(async (tx) => {
      let late;
      const part = () => {
        late = failureOf(undone.opened.then(() => insert(1)));
        for (const kind of ['beforeCompletion', 'afterCommit', 'afterCompletion'])
          tx[kind]((is) => heard.push([kind, is]));
        throw boom;
      };
      await tm.transaction(part, nested).catch(undone.open);
      expect((await late).message).toContain('nested scope that it belongs to was rolled back');
      await insert(2);
    });
    expect(heard).toEqual([['afterCompletion', 'rolledBack']]);
    await expectIds([2]);
  });
});

describe.concurrent('status and hooks', () => {
  test('the status follows the commit and the rollback', async (t) => {
    const { tm, insert } = await open(t);
    const statuses = async (id, last) => {
      const seen = [];
      const note = (tx) => () => void seen.push(tx.status);
      const work = async (tx) => {
        note(tx)();
        tx.enlist(memoryResource('witness', { prepare: note(tx), commit: note(tx), rollback: note(tx) }));
        tx.afterCompletion(note(tx));
        await insert(id);
        last?.(tx);
        note(tx)();
      };
      await tm.transaction(work).catch((error) => seen.push(error.reason, error.cause));
      return seen;
    };
    expect(await statuses(1)).toEqual(['active', 'active', 'preparing', 'committing', 'committed']);
    expect(await statuses(2, (tx) => tx.setRollbackOnly(boom))).toEqual([
      ...['active', 'markedRollback', 'rollingBack', 'rolledBack'],
      ...['rollbackOnly', boom],
    ]);
  });

  test('beforeCompletion may write, enlist and add hooks', async (t) => {
    const queue = memoryResource('queue');
    const { tm, insert, expectIds } = await open(t);
    await tm.transaction((tx) =>
      tx.beforeCompletion(() => {
        tx.enlist(queue);
        tx.beforeCompletion(() => insert(2));
        return insert(1);
      }),
    );
    await expectIds([1, 2]);
    expect(queue.calls).toEqual(['prepare', 'commit']);
  });

  test('beforeCompletion may veto, and does not run for a transaction that cannot commit', async (t) => {
    const { tm, insert, expectIds } = await open(t);
    const withHook = (hook, work) => tm.transaction((tx) => work().then(() => tx.beforeCompletion(() => hook(tx))));
    await expect(withHook(fail, () => insert(1))).rejects.toMatchObject({ reason: 'beforeCompletion', cause: boom });
    await expect(
      withHook(
        (tx) => tx.setRollbackOnly(),
        () => insert(1),
      ),
    ).rejects.toMatchObject({ reason: 'rollbackOnly' });
    const swallowing = () => insert(1).then(() => insert(1).catch(() => {}));
    await expect(withHook(fail, swallowing)).rejects.toMatchObject({ reason: 'statementFailed' });
    await expectIds([]);
  });

  test('later hooks run outside the transaction, and their failure is logged and changes nothing', async (t) => {
    const { tm, insert, expectIds, inUse } = await open(t);
    const heard = [];
    const run = (id, end) =>
      tm.transaction(async (tx) => {
        tx.afterCompletion(fail);
        tx.afterCompletion((outcome) => heard.push([outcome, tm.current, inUse()]));
        tx.afterCommit(() => insert(id + 10));
        return insert(id).then(end);
      });
    expect(await run(1, () => 'value')).toBe('value');
    await expect(run(2, fail)).rejects.toBe(boom);
    expect(heard).toEqual(['committed', 'rolledBack'].map((outcome) => [outcome, undefined, 0]));
    expect(tm.logged.filter(({ level }) => level === 'error')).toMatchObject([{ error: 'boom' }, { error: 'boom' }]);
    await expectIds([1, 11]);
  });

  test('close() lets a running transaction and its hooks finish, and takes no new one', async (t) => {
    const { tm, insert, expectIds } = await open(t, undefined, { closeTimeoutMs: 100_000 });
    const running = tm.transaction((tx) => {
      tx.afterCommit(() => insert(2).then(() => tm.transaction(() => insert(3))));
      return insert(1);
    });
    const closing = tm.close();
    await expect(tm.transaction(() => insert(4))).rejects.toThrow('the manager is closed');
    await Promise.all([running, closing]);
    await expectIds([1, 2, 3]);
  });

  test('work that slips in between the hooks and the commit is committed whole or refused', async (t) => {
    const { tm, a } = await open(t, { a: 'mariadb' });
    const acknowledged = [];
    for (let ticks = 1; ticks <= 20; ticks++) {
      const stray = async () => {
        for (let tick = 0; tick < ticks; tick++) await null;
        await a.insert(ticks);
        return ticks;
      };
      let late;
      const work = async (tx) => {
        await a.read();
        tx.beforeCompletion(() => {
          late = stray().catch(() => undefined);
        });
      };
      const committed = await tm.transaction(work).then(
        () => true,
        () => false,
      );
      if ((await late) && committed) acknowledged.push(ticks);
    }
    expect(await a.ids()).toEqual(acknowledged);
  });
});

describe.concurrent('options', () => {
  test.for(engines)('isolation and readOnly hold on %s, and do not reach the next borrower', async (on, t) => {
    const { tm, a } = await open(t, { a: { on, pool: { max: 1 } } });
    let id = 0;
    const seesNewRows = async () => {
      const before = await a.read();
      await a.seed(++id);
      return (await a.read()).length > before.length;
    };
    const byDefault = on === 'postgres';
    const isolation = byDefault ? 'repeatableRead' : 'readCommitted';
    expect(await tm.transaction(seesNewRows, { isolation, readOnly: true })).toBe(!byDefault);
    expect(await tm.transaction(seesNewRows)).toBe(byDefault);
    await expect(tm.transaction(() => a.insert(10), { readOnly: true })).rejects.toThrow(/read.only/i);
    await a.insert(11);
    await tm.transaction(() => a.insert(12));
    expect(await a.ids()).toEqual([1, 2, 11, 12]);
    expect(a.ds.stats().created).toBe(1);
  });

  test('a wrong option is refused with the fix, and so is another isolation for an inner scope', async (t) => {
    const { tm } = await open(t, {});
    const run = (options) => tm.transaction((tx) => tx.name, options);
    expect(await run({ name: 'transfer' })).toBe('transfer');
    await expect(run({ readonly: true })).rejects.toThrow('Did you mean "readOnly"?');
    await expect(run({ propagation: 'REQUIRED' })).rejects.toThrow("one of 'required'");
    await expect(run({ timeoutMs: 0 })).rejects.toMatchObject({ code: 'CONFIG', path: 'options.timeoutMs' });
    await expect(tm.transaction(() => run({ isolation: 'serializable' }))).rejects.toThrow('it began with the default');
  });
});
