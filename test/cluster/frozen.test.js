// A process is stopped with SIGSTOP while it has a transaction at every step. Another takes over, and then it wakes.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { setups } from '../crash/setups.js';
import { Stage } from '../crash/stage.js';
import { isLate, preparedAt, stepsOf } from '../crash/steps.js';
import { useServers } from '../support/manager.js';
import { startNats } from '../support/servers.js';
import { until } from '../support/until.js';
import { clusterSettings } from './managers.js';

const servers = useServers();
let nats;
beforeAll(async () => {
  nats = await startNats();
});
afterAll(() => nats.stop());

async function preparedOf({ victims }) {
  const rows = await servers.postgres.query('select gid from pg_prepared_xacts');
  const xids = [...rows.map(({ gid }) => gid), ...(await servers.mariadb.prepared())];
  return xids.filter((xid) => victims.some(({ id }) => xid.startsWith(`${id}.`)));
}

const chosen = setups.filter(({ holdsLog, logApart, decider }) => holdsLog || (logApart && decider === 'postgres'));

test.concurrent.for(chosen)('with $name, it splits nothing and tells its callers the truth', async (setup, context) => {
  const cluster = { ...clusterSettings(nats, 'frozen', 'node'), heartbeatMs: 250, suspectAfterMs: 1200 };
  // Without the channel for one of them, since takeover needs only the log.
  const stage = await Stage.create(setup, servers, '', setup.logApart ? {} : { cluster });
  context.onTestFinished(() => stage.stop());
  const settled = () => until(async () => (await preparedOf(stage)).length === 0, { intervalMs: 200 });

  // Every held request is delivered in the end, so "late" would be the same as "before".
  await stage.holdAt(
    stepsOf(setup).filter((step) => !isLate(step)),
    'frozen',
  );
  stage.freezeApplication();
  const expected = stage.victims.reduce((sum, { step }) => sum + preparedAt(step, setup), 0);
  expect(await preparedOf(stage)).toHaveLength(expected);

  await stage.recover();
  await settled();
  const decided = stage.victims.flatMap(({ key, step }) => (step.decided ? key : [])).sort();
  expect(await stage.rows()).toEqual({ postgres: decided, mariadb: decided });

  stage.release();
  stage.thawApplication();
  await until(() => stage.victims.every((victim) => stage.told(victim)), 'an answer to each caller');
  await settled();
  const rows = await stage.rows();
  expect(rows.mariadb).toEqual(rows.postgres);
  for (const victim of stage.victims) {
    const { key, step } = victim;
    const isThere = rows.postgres.includes(key);
    // Recovery knew nothing of a transaction that had prepared nothing, so that one may still commit.
    if (step.decided || preparedAt(step, setup) > 0) expect(isThere, key).toBe(step.decided);
    expect(stage.told(victim), key).toBe(isThere ? 'committed' : 'RolledBackError');
  }
  expect(await stage.hasLockedRows()).toBe(false);
  expect(await stage.endRound()).toEqual({ code: 0, signal: null });
});
