import { expect, onTestFinished } from 'vitest';
import { newDatabase, newFolder, openManager } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';

/** Passes run only when a test asks, or when a transaction leaves something. */
const recovery = { intervalMs: 3_600_000, graceMs: 0 };

/** `orders` on PostgreSQL and `billing` on MariaDB, each behind a proxy. `log` is 'dir' or a datasource. */
export async function newScene(servers, { log = 'dir', kinds = {} } = {}) {
  const databases = { orders: await newDatabase(servers.postgres), billing: await newDatabase(servers.mariadb) };
  const proxies = { orders: await startProxy(servers.postgres), billing: await startProxy(servers.mariadb) };
  onTestFinished(async () => {
    await Promise.all(Object.values(proxies).map((proxy) => proxy.stop()));
    // MariaDB would list them to the next test.
    await until(async () => {
      for (const xid of await servers.mariadb.prepared()) await servers.mariadb.query(`xa rollback '${xid}'`);
      return true;
    });
  });
  const dir = newFolder();
  const settingsOf = (name) => ({ url: proxies[name].route(databases[name].url), kind: kinds[name] ?? 'xa' });

  const scene = {
    ...databases,
    proxies,
    dir,
    open({ only = ['orders', 'billing'], ...settings } = {}) {
      const datasources = Object.fromEntries(only.map((name) => [name, settingsOf(name)]));
      return openManager({ datasources, log: log === 'dir' ? { dir } : { datasource: log }, recovery, ...settings });
    },

    write: (tm, id, more) =>
      tm.transaction(async (tx) => {
        await tm.datasource('orders').query('insert into entries values ($1)', [id]);
        await tm.datasource('billing').query('insert into entries values (?)', [id]);
        await more?.(tx);
        return tx.id;
      }),

    /** Cuts `name` off at its second phase. */
    cutAtCommit(name) {
      const match = name === 'orders' ? 'COMMIT PREPARED' : 'XA COMMIT';
      proxies[name].rule({ match, action: 'swallow' }).hit.then(() => proxies[name].refuse());
    },

    /** Leaves a committed transaction with its branch on `name` still prepared, and its owner gone. */
    async strandCommit(id, name = 'billing') {
      const tm = await scene.open();
      scene.cutAtCommit(name);
      const transactionId = await scene.write(tm, id);
      await tm.close();
      proxies[name].restore();
      expect(await databases[name].prepared()).toHaveLength(1);
      return transactionId;
    },

    /** Leaves a branch prepared on `billing`, with no decision and its owner gone. */
    async strandUndecided(id) {
      const tm = await scene.open();
      const rule = proxies.billing.rule({ match: 'XA PREPARE', action: 'swallowAnswer' });
      rule.answered.then(() => proxies.billing.refuse());
      await expect(scene.write(tm, id)).rejects.toMatchObject({ code: 'ROLLED_BACK', reason: 'prepareFailed' });
      await tm.close();
      proxies.billing.restore();
      expect(await databases.billing.prepared()).toHaveLength(1);
    },

    async state() {
      const { orders, billing } = databases;
      const prepared = (await orders.prepared()).length + (await billing.prepared()).length;
      return { orders: await orders.ids(), billing: await billing.ids(), prepared };
    },

    /** Recovers until nothing is prepared, since a server takes a moment to notice a closed connection. */
    async settled(tm) {
      await until(async () => (await tm.recover()) && (await scene.state()).prepared === 0);
      return scene.state();
    },
  };
  return scene;
}

export const both = (...ids) => ({ orders: ids, billing: ids, prepared: 0 });
