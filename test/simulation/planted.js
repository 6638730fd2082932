// Faults to plant in the product, to show that the simulation can fail. Each replaces a method of the built code.
import { Coordinator } from '../../dist/src/coordinator/coordinator.js';
import { NotWritten } from '../../dist/src/coordinator/decision-log.js';
import { Backend } from '../../dist/src/datasource/backend.js';
import { ConnectionBranch } from '../../dist/src/datasource/branch.js';
import { Journal } from '../../dist/src/log/file/journal.js';
import { DecisionTable } from '../../dist/src/log/table/decision-table.js';
import { Site } from '../../dist/src/log/table/site.js';
import { TableLog } from '../../dist/src/log/table/table-log.js';
import { Resolver } from '../../dist/src/resolver/resolver.js';

/** `replacement` gets the object, the method as it was, and the arguments. */
function replace({ prototype, name: className }, name, replacement) {
  const original = Object.getOwnPropertyDescriptor(prototype, name);
  if (!original) throw new Error(`${className} no longer has ${name}. Plant this fault elsewhere.`);
  const method = original.value ?? original.get;
  function planted(...args) {
    return replacement(this, method.bind(this), ...args);
  }
  Object.defineProperty(prototype, name, original.get ? { get: planted } : { value: planted });
}

const presumedAbort = (transactionId) => ({ transactionId, verdict: 'abort', atMs: 0, branches: [], revision: 0 });
const brokenPromise = /^(split|lost commit|false rollback|a false heuristic outcome)/;

/** `shows` matches the failure that the fault must lead to. */
export const planted = {
  commitBeforeTheFlush: {
    shows: brokenPromise,
    plant: () => replace(Journal, 'put', (_, put, decision) => void put(decision).catch(() => {})),
  },
  rollbackWithoutTheAbortRow: {
    shows: brokenPromise,
    plant: () => replace(DecisionTable, 'fence', async (table, _, id) => (await table.peek(id)) ?? presumedAbort(id)),
  },
  decisionDroppedEarly: {
    shows: brokenPromise,
    plant: () =>
      replace(Resolver, 'followUp', (resolver, followUp, decision, ended) => {
        resolver.world.log.forget(decision.transactionId);
        return followUp(decision, ended);
      }),
  },
  lostAnswerTakenForRollback: {
    shows: brokenPromise,
    plant: () =>
      replace(ConnectionBranch, 'commitAlone', (_, commitAlone, decision) =>
        commitAlone(decision).catch((cause) => Promise.reject(new NotWritten('lost', { cause }))),
      ),
  },
  lastResourceNotAsked: {
    shows: brokenPromise,
    plant() {
      replace(TableLog, 'addPlace', async () => {});
      replace(Journal, 'addPlace', async () => {});
    },
  },
  okFromAnotherSessionTrusted: {
    shows: brokenPromise,
    plant: () =>
      replace(Backend, 'check', (backend, check) => {
        const { recoverable } = backend;
        if (recoverable && !recoverable.trueScan) {
          recoverable.trueScan = recoverable.scan;
          recoverable.scan = async () => ({ ...(await recoverable.trueScan()), boot: undefined });
        }
        return check();
      }),
  },
  onePhaseCommitTrusted: {
    shows: brokenPromise,
    plant: () => replace(ConnectionBranch, 'commitsAlone', () => true),
  },
  unflushedDecisionTrusted: {
    shows: brokenPromise,
    plant: () => replace(Site, 'harden', async () => {}),
  },
  runningTransactionRecovered: {
    shows: brokenPromise,
    plant: () => replace(Coordinator, 'watchRunning', () => () => false),
  },
  noPassAfterTheFirst: {
    shows: /^(left prepared|record leak)/,
    plant: () => replace(Resolver, 'start', (resolver) => resolver.recover()),
  },
  brokenConnectionKept: {
    shows: /^(connection leak|hang)/,
    plant: () =>
      replace(Backend, 'giveBack', (_, giveBack, pool, connection, error) => {
        if (!connection.broken) giveBack(pool, connection, error);
      }),
  },
  decisionNeverDropped: {
    shows: /^record leak/,
    plant: () => replace(DecisionTable, 'drop', async () => {}),
  },
};
