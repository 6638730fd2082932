// An operator who does what recovery's report asks for: looks at an unlogged last resource, and gives the verdict.
import { checkError } from './checks.js';

async function resolve(world, { parts }, transactionId, verdict) {
  const { log, resolver } = parts;
  await resolver.exclusively(async () => {
    try {
      const decision = (await log.list()).find((each) => each.transactionId === transactionId);
      if (decision?.verdict === 'pending') await log.amend(decision, { ...decision, verdict });
    } finally {
      await log.release();
    }
  });
  world.operatorActs++;
}

export function attend(world, app) {
  const busy = new Set();
  app.tm.on('recovery', ({ inDoubt, heuristic }) => {
    if (heuristic.length > 0) world.fail(`recovery reports a heuristic outcome: ${JSON.stringify(heuristic[0])}`);
    for (const { reason, transactionId, why } of inDoubt) {
      checkError(world, why);
      if (reason !== 'lastResource' || busy.has(transactionId)) continue;
      const { host, told, witness } = world.ledger.find(({ ids }) => ids.includes(transactionId));
      if ((host.alive && !told) || witness.store.isUnsettled(witness.key)) continue;
      const verdict = witness.store.committed.has(witness.key) ? 'commit' : 'abort';
      world.trace?.('operator', `resolves ${transactionId}: ${verdict}`);
      busy.add(transactionId);
      resolve(world, app, transactionId, verdict)
        .catch((error) => checkError(world, error))
        .finally(() => busy.delete(transactionId));
    }
  });
}
