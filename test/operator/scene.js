import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { openOperator } from '../../src/operations.js';
import { quickStart, startChild } from '../support/child.js';
import { newDatabase, newFolder, openManager } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';

export const main = fileURLToPath(new URL('../../dist/recovery/main.js', import.meta.url));
export const token = 'a-token-for-the-tests';
export const act = { who: 'Ada', why: 'ticket 7' };
export const forced = { ...act, force: true };
export const refusal = (code, message = /./) => ({ code, message: expect.stringMatching(message) });
export const silent = { debug() {}, info() {}, warn() {}, error() {} };

const secondPhase = {
  postgres: { match: 'COMMIT PREPARED', action: 'hold' },
  mariadb: { match: 'XA COMMIT', action: 'hold' },
};

/** Runs the command. `json` is its parsed output. */
export function unanim(args, options = {}) {
  return new Promise((resolve) => {
    execFile(process.execPath, [...quickStart, main, ...args], options, (error, stdout, stderr) => {
      const json = args.includes('--json') && stdout ? JSON.parse(stdout) : undefined;
      resolve({ code: error?.code ?? 0, stdout, stderr, json });
    });
  });
}

/** `postgres` and `mariadb`, with the log in a folder or in the datasource that `log` names. */
export async function newScene(servers, { log = 'dir', extra = {}, ...more } = {}) {
  const [postgres, mariadb] = await Promise.all([newDatabase(servers.postgres), newDatabase(servers.mariadb)]);
  const databases = { postgres, mariadb };
  onTestFinished(() =>
    // MariaDB would list them to the next test.
    until(async () => {
      for (const xid of await mariadb.prepared()) await mariadb.query(`xa rollback '${xid}'`);
      return true;
    }),
  );
  const folder = newFolder();
  const dir = join(folder, 'log');
  const settingsWith = (urlOf) => ({
    datasources: Object.fromEntries(Object.keys(databases).map((name) => [name, { url: urlOf(name), ...extra[name] }])),
    log: log === 'dir' ? { dir } : { datasource: log },
    // Nothing but the operator recovers.
    recovery: { intervalMs: 3_600_000, graceMs: 3_600_000 },
    stepTimeoutMs: 150_000,
    ...more,
  });
  const settings = settingsWith((name) => databases[name].url);
  const file = join(folder, 'unanim.config.json');
  writeFileSync(file, JSON.stringify(settings));

  const scene = {
    ...databases,
    folder,
    dir,
    file,
    settings,
    run: (...args) => unanim(args, { cwd: folder }),
    open: (changes) => openManager({ ...settings, ...changes }),

    async operator(changes) {
      const operator = await openOperator({ ...settings, ...changes }, { logger: silent });
      onTestFinished(() => operator.close());
      return operator;
    },

    /** An application in a process of its own, whose transactions can be held in the middle of their commits. */
    async application() {
      const proxies = { postgres: await startProxy(servers.postgres), mariadb: await startProxy(servers.mariadb) };
      const own = settingsWith((name) => proxies[name].route(databases[name].url));
      const child = startChild(new URL('../crash/application.js', import.meta.url), {
        args: [JSON.stringify({ main: own })],
      });
      onTestFinished(async () => {
        await child.kill();
        await Promise.all(Object.values(proxies).map((proxy) => proxy.stop()));
      });
      await child.message('open');

      /** `rules` are by datasource. Resolves once each has hit. */
      async function hold(key, rules) {
        child.send({ begin: key, lane: 'main' });
        const { id } = await child.message((message) => message.key === key);
        const held = Object.entries(rules).map(([name, rule]) => proxies[name].rule(rule));
        child.send({ commit: key });
        await Promise.all(held.map((rule) => (Object.values(rules)[0].action === 'hold' ? rule.hit : rule.answered)));
        return { id, release: () => held.map((rule) => rule.release()) };
      }
      return Object.assign(child, {
        told: async (key) => (await child.message((message) => message.key === key && message.told)).told,
        /** Still prepared on `name`, and committed on the other. */
        async holdDecided(key, name = 'mariadb') {
          const held = await hold(key, { [name]: secondPhase[name] });
          await until(async () => (await databases[name === 'mariadb' ? 'postgres' : 'mariadb'].ids()).includes(key));
          return held;
        },
        /** Lets an undecided transaction go on as far as `holdDecided` does. */
        async holdSecondPhase(held) {
          const rule = proxies.mariadb.rule(secondPhase.mariadb);
          held.release();
          await rule.hit;
        },
        /** Prepared wherever it prepares, with no decision. */
        holdUndecided(key) {
          const both = log === 'dir' && !extra.postgres?.kind;
          const postgresRule = both && { postgres: { match: 'PREPARE TRANSACTION', action: 'holdAnswer' } };
          return hold(key, { mariadb: { match: 'XA PREPARE', action: 'holdAnswer' }, ...postgresRule });
        },
        /** Kills it, and waits until the servers have noticed. */
        async crash() {
          await child.kill();
          await Promise.all(Object.values(proxies).map((proxy) => proxy.stop()));
          const sessions =
            "select 1 from pg_locks where locktype = 'advisory' and database = (select oid from pg_database where datname = current_database())";
          if (log === 'postgres' && !scene.hasOtherOwner)
            await until(async () => (await postgres.query(sessions)).length === 0);
        },
      });
    },

    /** Kills a process with key 1 decided and key 2 undecided, and gives their transactions' ids. */
    async strand() {
      const application = await scene.application();
      const decided = await application.holdDecided(1);
      const undecided = await application.holdUndecided(2);
      await application.crash();
      return { decided: decided.id, undecided: undecided.id };
    },

    async state() {
      const prepared = (await postgres.prepared()).length + (await mariadb.prepared()).length;
      return { postgres: await postgres.ids(), mariadb: await mariadb.ids(), prepared };
    },
  };
  return scene;
}

export const both = (...ids) => ({ postgres: ids, mariadb: ids, prepared: 0 });
