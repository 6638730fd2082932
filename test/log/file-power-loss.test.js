import { expect, test } from 'vitest';
import { NotWritten } from '../../src/coordinator/decision-log.js';
import { openFileLog } from '../../src/log/file/file-log.js';
import { newDecision } from './decisions.js';
import { memoryMachine } from './memory-disk.js';

const logger = { debug() {}, info() {}, warn() {}, error() {} };

function seeded(seed) {
  let state = seed * 7919;
  return () => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
}

/** Runs owners and recoverers under faults. Returns the transactions of which two answers disagreed. */
async function run(seed, counts) {
  const random = seeded(seed);
  const machine = memoryMachine(random);
  let nowMs = 0;
  const clock = {
    random,
    now: () => nowMs,
    wallMs: () => nowMs,
    after(ms, callback, background) {
      nowMs += ms;
      if (!background) setImmediate(callback);
      return { cancel() {} };
    },
  };
  let owners = 0;
  async function start() {
    const process = machine.newProcess();
    const owner = String(++owners).padStart(11, '0');
    const options = { dir: '/log', newId: 'aaaaaaaaaaa', compactAtBytes: 3000, disk: process.disk };
    return { process, log: await openFileLog({ ...options, owner, clock, logger }).catch(() => process.kill()) };
  }

  /** The verdicts given for each transaction that is not finished. */
  const told = new Map();
  const tell = (id, verdict) => verdict && told.get(id).add(verdict);
  const split = [];
  function finish(id) {
    if (told.get(id).size > 1) split.push(id);
    told.delete(id);
  }

  async function commit(log) {
    const decision = newDecision(log);
    const id = decision.transactionId;
    told.set(id, new Set());
    try {
      tell(id, (await log.write(decision)) ? 'commit' : 'abort');
      counts.acknowledged++;
      if (random() < 0.3) return;
      finish(id);
      log.forget(id);
    } catch (error) {
      counts[error instanceof NotWritten ? 'refused' : 'open']++;
      tell(id, error instanceof NotWritten ? 'abort' : await log.settle(id).catch(() => {}));
    }
  }

  async function recover(log) {
    const listed = await log.list().catch(() => []);
    for (const id of told.keys()) tell(id, (await log.fence(id).catch(() => {}))?.verdict);
    const done = listed.filter(({ transactionId }) => !told.has(transactionId) || random() < 0.3);
    for (const { transactionId } of done) if (told.has(transactionId)) finish(transactionId);
    await log.drop(done).catch(() => {});
    await log.release();
  }

  const slots = [];
  for (let step = 0; step < 40; step++) {
    machine.faultRate = random() < 0.5 ? 0 : 0.02;
    const slot = Math.floor(random() * 2);
    if (!slots[slot]?.log || slots[slot].process.isDead) slots[slot] = await start();
    const { log, process } = slots[slot];
    const choice = random();
    if (!log) continue;
    if (choice < 0.55) {
      machine.faultRate *= 8;
      await Promise.all(Array.from({ length: 1 + Math.floor(random() * 3) }, () => commit(log)));
      if (log.failure) process.kill();
    } else if (choice < 0.85) await recover(log);
    else if (choice < 0.9) await log.close(false).then(() => process.kill());
    else machine.losePower();
  }

  machine.faultRate = 0;
  machine.losePower();
  const { log } = await start();
  for (const id of [...told.keys()]) {
    tell(id, await log.fence(id).then(({ verdict }) => verdict, String));
    if (![...told.get(id)].every((verdict) => verdict === 'commit' || verdict === 'abort'))
      split.push([...told.get(id)]);
    finish(id);
  }
  return split;
}

test('never changes a verdict through kills, failed flushes, full disks and power loss', async () => {
  const counts = { acknowledged: 0, refused: 0, open: 0 };
  for (let seed = 1; seed <= 150; seed++) expect(await run(seed, counts), `seed ${seed}`).toEqual([]);
  expect(Math.min(...Object.values(counts))).toBeGreaterThan(50);
});
