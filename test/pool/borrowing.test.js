import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { describe, expect, test } from 'vitest';
import { fakePool, never, settle, watch, wrongPassword } from './fakes.js';

describe('borrowing', () => {
  test('lends the connection returned last, with no check, timer or look at the signal', async () => {
    const { pool, clock, leaveIdle } = fakePool({ idleTimeoutMs: 60_000, maxLifetimeMs: 60_000 });
    const [, last] = await leaveIdle(2);
    await clock.advance(500);
    const timers = clock.started;
    const borrower = {
      get signal() {
        throw new Error('read');
      },
    };
    expect(await pool.acquire(borrower)).toBe(last);
    pool.release(last);
    expect([last.checks, clock.started]).toEqual([0, timers]);
  });

  test('serves waiters in order, and lets no newcomer pass them', async () => {
    const { pool, borrow } = fakePool({ max: 1 });
    const [only] = await borrow(1);
    const served = [];
    const queue = (name) => pool.acquire({}).then((connection) => served.push(name) && pool.release(connection));
    const all = [queue('first'), queue('second')];
    pool.release(only);
    await Promise.all([...all, queue('newcomer')]);
    expect(served).toEqual(['first', 'second', 'newcomer']);
  });

  test('times each waiter out after its own wait, with the counts', async () => {
    const { pool, clock, borrow } = fakePool({ max: 1, acquireTimeoutMs: 100 });
    await borrow(1);
    const early = watch(pool.acquire({}));
    await clock.advance(60);
    const late = watch(pool.acquire({}));
    await clock.advance(99);
    expect(early.error).toMatchObject({ code: 'POOL_TIMEOUT', datasource: 'orders', counts: { inUse: 1, max: 1 } });
    expect(late).toEqual({});
    await clock.advance(1);
    expect(late.error.code).toBe('POOL_TIMEOUT');
    expect(pool.stats()).toMatchObject({ timeouts: 2, waiting: 0, waitMs: 200, acquired: 1 });
  });

  test('waits again for each acquire retry', async () => {
    const settings = { max: 1, acquireTimeoutMs: 100, acquireRetries: 2, acquireRetryDelayMs: 50 };
    const { pool, clock, borrow } = fakePool(settings);
    const [only] = await borrow(1);
    const [lucky, unlucky] = [watch(pool.acquire({})), watch(pool.acquire({}))];
    await clock.advance(399);
    pool.release(only);
    await clock.advance(1);
    expect(lucky.value).toBe(only);
    expect(unlucky.error.code).toBe('POOL_TIMEOUT');
  });

  test('drops an aborted waiter with its reason, and leaves no listener on a served one', async () => {
    const { pool, borrow } = fakePool({ max: 1 });
    const [only] = await borrow(1);
    const [leaves, stays] = [new AbortController(), new AbortController()];
    const [left, served] = [pool.acquire(leaves), pool.acquire(stays)];
    leaves.abort(new Error('gone'));
    await expect(left).rejects.toThrow('gone');
    await expect(pool.acquire(leaves)).rejects.toThrow('gone');
    pool.release(only);
    expect(await served).toBe(only);
    expect(getEventListeners(stays.signal, 'abort')).toEqual([]);
  });

  test('turns away borrowers past maxWaiters, not counting those for whom it connects', async () => {
    const { pool } = fakePool({ max: 2, maxWaiters: 1 });
    const results = Array.from({ length: 4 }, () => watch(pool.acquire({})));
    await settle();
    expect(results.map((result) => Object.keys(result)[0])).toEqual(['value', 'value', undefined, 'error']);
    expect(results[3].error.message).toContain('maxWaiters');
  });

  test('takes a second release, or a stranger, without harm', async () => {
    const { pool, leaveIdle } = fakePool();
    const [connection] = await leaveIdle(1);
    pool.release(connection);
    pool.destroy(connection);
    pool.release({});
    expect(pool.stats()).toMatchObject({ open: 1, idle: 1, inUse: 0 });
  });

  test('tells who holds and who waits', async () => {
    const { pool, clock } = fakePool({ max: 1 });
    const [holder, waiter] = [{ name: 'holder' }, { name: 'waiter' }];
    await pool.acquire(holder);
    await clock.advance(7);
    watch(pool.acquire(waiter));
    expect(pool.contention()).toEqual({ full: true, holders: [holder], waiters: [{ borrower: waiter, sinceMs: 7 }] });
  });

  test('warns once of a leak, with the place of the borrow, and leaves the connection alone', async () => {
    const { pool, clock, warnings, leaveIdle } = fakePool({ leakWarningMs: 1_000 });
    await leaveIdle(2);
    const forgetfulHandler = () => pool.acquire({});
    const connection = await forgetfulHandler();
    await clock.advance(999);
    expect(warnings).toEqual([]);
    await clock.advance(10_000);
    expect(warnings).toEqual([expect.stringContaining('forgetfulHandler')]);
    expect(connection.ended).toBeUndefined();
  });
});

describe('connecting', () => {
  test('counts connecting in the acquire timeout, and keeps the connection that comes too late', async () => {
    const { pool, clock, source } = fakePool({ acquireTimeoutMs: 100 });
    source.onConnect = () => new Promise((resolve) => clock.after(300, resolve));
    const result = watch(pool.acquire({}));
    await clock.advance(100);
    expect(result.error.code).toBe('POOL_TIMEOUT');
    await clock.advance(200);
    expect(pool.stats()).toMatchObject({ idle: 1, created: 1 });
  });

  test('gives a waiter a returned connection rather than let it wait for a slow connect', async () => {
    const { pool, source, borrow } = fakePool();
    const [first] = await borrow(1);
    source.onConnect = never;
    const next = pool.acquire({});
    pool.release(first);
    expect(await next).toBe(first);
  });

  test('backs off from a database that is down, one try at a time, and reports the real cause', async () => {
    const { pool, clock, source, warnings } = fakePool({ acquireTimeoutMs: 10_000 });
    const down = new Error('ECONNREFUSED');
    source.onConnect = () => Promise.reject(down);
    const results = [1, 2, 3].map(() => watch(pool.acquire({})));
    await clock.advance(10_000);
    expect(source.tries.slice(0, 11).map(({ atMs }) => atMs)).toEqual([
      0, 0, 0, 25, 75, 175, 375, 775, 1575, 2575, 3575,
    ]);
    for (const { error } of results) expect(error.cause).toBe(down);
    expect(warnings).toEqual([expect.stringContaining('ECONNREFUSED')]);
    const tries = source.tries.length;
    await clock.advance(60_000);
    expect(source.tries.length).toBe(tries);
  });

  test('serves its waiters and refills by itself when the database is back', async () => {
    const { pool, clock, source } = fakePool({ min: 3 }, (fakes) => {
      fakes.source.onConnect = () => Promise.reject(new Error('down'));
    });
    const result = watch(pool.acquire({}));
    await clock.advance(5_000);
    source.onConnect = async () => {};
    await clock.advance(2_000);
    expect(result.value).toBeDefined();
    expect(pool.stats()).toMatchObject({ open: 3, inUse: 1 });
  });

  test('rejects every waiter at once for a refused login, and tries again for the next borrower', async () => {
    const { pool, clock, source } = fakePool({ max: 1, min: 1, prefill: false });
    const refusal = wrongPassword();
    source.onConnect = () => Promise.reject(refusal);
    const results = [1, 2, 3].map(() => watch(pool.acquire({})));
    await clock.advance(29_000);
    for (const { error } of results) expect(error).toBe(refusal);
    expect(source.tries.length).toBe(1);
    source.onConnect = async () => {};
    expect(await pool.acquire({})).toBe(source.made[0]);
  });

  test("connects outside the borrower's async context", async () => {
    const { pool, source } = fakePool();
    const context = new AsyncLocalStorage();
    const seen = [];
    source.onConnect = async () => seen.push(context.getStore());
    await context.run('transaction', () => pool.acquire({}));
    expect(seen).toEqual([undefined]);
  });
});

describe('ending', () => {
  test('drains: serves those who wait, refuses others, and closes after the last release', async () => {
    const { pool, source, borrow } = fakePool({ max: 1, min: 1 });
    const [only] = await borrow(1);
    const waiting = pool.acquire({});
    const drained = watch(pool.drain());
    await expect(pool.acquire({})).rejects.toMatchObject({ code: 'CLOSED' });
    pool.release(only);
    expect(await waiting).toBe(only);
    await settle();
    expect(drained).toEqual({});
    pool.release(only);
    await settle();
    expect(drained).toHaveProperty('value');
    expect(source.made.map(({ ended }) => ended)).toEqual(['closed']);
  });

  test('closes in bounded time, whatever hangs, and leaves no timer or connection', async () => {
    const { pool, clock, source, borrow } = fakePool({ max: 5, min: 3 });
    const [lent, silent, checked] = await borrow(3);
    silent.onClose = checked.onCheck = source.onConnect = never;
    pool.release(silent);
    pool.release(checked);
    await clock.advance(600);
    const waiter = watch(pool.acquire({}));
    pool.reconfigure({ config: { ...fakePool().config, max: 5, min: 5 } });
    const drained = watch(pool.drain());
    const closed = watch(pool.close());
    await clock.advance(1_000);
    expect(waiter.error.code).toBe('CLOSED');
    expect(drained).toHaveProperty('value');
    expect(closed).toHaveProperty('value');
    expect([source.alive, [...clock.timers]]).toEqual([[], []]);
    expect(source.tries.slice(3).map(({ signal }) => signal.aborted)).toEqual([true, true]);
    pool.release(lent);
    expect(pool.stats()).toMatchObject({ open: 0, inUse: 0, destroyed: 3 });
  });

  test('keeps no process alive while it is idle or refilling', async () => {
    const { clock, source } = fakePool({ min: 2, keepaliveMs: 1_000 });
    await settle();
    source.onConnect = () => Promise.reject(new Error('down'));
    source.made[0].break();
    await clock.advance(5_000);
    expect([...clock.timers].map(({ background }) => background)).toEqual([true, true]);
  });
});
