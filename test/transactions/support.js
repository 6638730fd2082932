import { expect } from 'vitest';
import { openManager, useServers } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';

export const engines = ['postgres', 'mariadb'];
export const otherThan = (engine) => engines.find((each) => each !== engine);
export const never = new Promise(() => {});

export function gate() {
  let open;
  const opened = new Promise((resolve) => {
    open = resolve;
  });
  return { open, opened };
}

/** Gives a function whose promises resolve once it has been called `count` times. */
export function meeting(count) {
  const { open, opened } = gate();
  return () => {
    if (--count === 0) open();
    return opened;
  };
}

export const failureOf = (promise) =>
  promise.then(
    () => expect.fail('It should have rejected.'),
    (error) => error,
  );

/** A two-phase resource in memory. `calls` lists what was asked of it, and `answers` replaces its methods' work. */
export function memoryResource(name, answers = {}) {
  const resource = { name, calls: [], prepared: new Set(), recover: () => [...resource.prepared] };
  for (const method of ['prepare', 'commit', 'rollback', 'forget']) {
    resource[method] = async (xid) => {
      resource.calls.push(method);
      const answer = await answers[method]?.(xid);
      if (answer === undefined) resource.prepared[method === 'prepare' ? 'add' : 'delete'](xid);
      return answer;
    };
  }
  return resource;
}

/**
 * Starts the servers of a test file, and gives `open(context, datasources, settings)`. That opens a manager, and gives
 * it as `tm` beside one table (id, n) for each datasource. A datasource is an engine, or settings with these extras:
 * `on`, the engine; `fresh`, a database of its own, which may be options for it; `database`; `table`; `proxy: true`.
 */
export function useWorld(options) {
  const servers = useServers(options);
  const shared = {};
  let tables = 0;

  async function prepare(spec, finished) {
    const { on, fresh, database: given, table: known, proxy: proxied, ...settings } = spec.on ? spec : { on: spec };
    shared[on] ??= servers[on].createDatabase();
    const database = given ?? (await (fresh ? servers[on].createDatabase({ ...fresh }) : shared[on]));
    const table = known ?? `entries_${++tables}_`;
    if (!known) await database.query(`create table ${table} (id int primary key, n int not null default 0)`);
    const proxy = proxied && (await startProxy(servers[on]));
    if (proxy) finished(() => proxy.stop());
    return {
      on,
      database,
      table,
      proxy,
      settings: { url: proxy ? proxy.route(database.url) : database.url, ...settings },
    };
  }

  async function open({ onTestFinished }, datasources = { postgres: 'postgres', mariadb: 'mariadb' }, settings = {}) {
    const names = Object.keys(datasources);
    const sides = await Promise.all(names.map((name) => prepare(datasources[name], onTestFinished)));
    const urls = Object.fromEntries(names.map((name, index) => [name, sides[index].settings]));
    const tm = await openManager({ ...settings, datasources: urls }, onTestFinished);
    const all = sides.map((side, index) => withActions(side, tm.datasource(names[index])));
    return {
      tm,
      ...Object.fromEntries(names.map((name, index) => [name, all[index]])),
      async insert(id) {
        for (const side of all) await side.insert(id);
      },
      /** Every table has these committed rows. */
      expectIds: async (ids) => expect(await Promise.all(all.map((side) => side.ids()))).toEqual(all.map(() => ids)),
      inUse: () => all.reduce((sum, { ds }) => sum + ds.stats().inUse, 0),
    };
  }
  return Object.assign(open, { servers });
}

function withActions(side, ds) {
  const { on, database, table } = side;
  const sessions =
    on === 'postgres'
      ? "select query as text from pg_stat_activity where state = 'active'"
      : 'select info as text from information_schema.processlist where info is not null';
  const isRunning = async (words) =>
    (await database.query(sessions)).some(({ text }) => text.includes(table) && text.includes(words));
  return {
    ...side,
    ds,
    insert: (id) => ds.query(`insert into ${table} (id) values (${id})`),
    add: (id, n = 1) => ds.query(`update ${table} set n = n + ${n} where id = ${id}`),
    read: async () => (await ds.query(`select id from ${table} order by id`)).rows.map(({ id }) => id),
    sleep: () => ds.query(`select ${on === 'postgres' ? 'pg_sleep' : 'sleep'}(100) as ${table}`),
    seed: (...ids) => database.query(`insert into ${table} (id) values ${ids.map((id) => `(${id})`)}`),
    ids: async () => (await database.query(`select id from ${table} order by id`)).map(({ id }) => id),
    values: async () => (await database.query(`select n from ${table} order by id`)).map(({ n }) => n),
    prepared: async (transactionId) => (await database.prepared()).filter((xid) => xid.startsWith(`${transactionId}.`)),
    isRunning,
    untilRunning: (words) => until(() => isRunning(words), `"${words}" to run on ${table}`),
  };
}
