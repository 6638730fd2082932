// Faults to plant in the product, to show that the simulation can fail. Each replaces a method of the built code.
import { Records } from '../../dist/src/cluster/services/records.js';
import { NotWritten } from '../../dist/src/coordinator/decision-log.js';
import { Backend } from '../../dist/src/datasource/backend.js';
import { ConnectionBranch } from '../../dist/src/datasource/branch.js';
import { Journal } from '../../dist/src/log/file/journal.js';
import { DecisionTable } from '../../dist/src/log/table/decision-table.js';
import { Site } from '../../dist/src/log/table/site.js';
import { TableLog } from '../../dist/src/log/table/table-log.js';
import { Resolver } from '../../dist/src/resolver/resolver.js';

const restorers = [];

export function uproot() {
  for (const restore of restorers.splice(0)) restore();
}

/** `replacement` gets the object, the method as it was, and the arguments. */
function replace({ prototype, name: className }, name, replacement) {
  const original = Object.getOwnPropertyDescriptor(prototype, name);
  if (!original) throw new Error(`${className} no longer has ${name}. Plant this fault elsewhere.`);
  const method = original.value ?? original.get;
  function planted(...args) {
    return replacement(this, method.bind(this), ...args);
  }
  restorers.push(() => Object.defineProperty(prototype, name, original));
  Object.defineProperty(prototype, name, original.get ? { get: planted } : { value: planted });
}

const presumedAbort = (transactionId) => ({ transactionId, verdict: 'abort', atMs: 0, branches: [], revision: 0 });
const brokenPromise = /^(split|lost commit|false rollback|a false heuristic outcome)/;

const allows = ({ faults }, ...kinds) => faults.rate > 0.012 && kinds.every((kind) => faults.kinds.includes(kind));
const alone = ({ services }, fits = () => true) => services.length === 1 && fits(services[0]);
const hasTable = ({ layout }) => layout !== 'file';
const allMysql = ({ servers }, fits = () => true) => servers.filter((s) => s.flavor === 'mysql' && fits(s)).length > 1;
/** With long pauses between passes, the wait for what never ends takes few events. */
const isSlow = (plan) => plan.recovery.intervalMs >= 1500 && allows(plan, 'crash', 'reset') && alone(plan, hasTable);

/** `shows` matches the failure that the fault must lead to. `suits` picks the seeds in which it has a chance. */
export const planted = {
  commitBeforeTheFlush: {
    shows: brokenPromise,
    suits: (plan) => allows(plan, 'crash', 'powerLoss') && alone(plan, (s) => s.layout === 'file' && !s.last),
    plant: () => replace(Journal, 'put', (_, put, decision) => void put(decision).catch(() => {})),
  },
  rollbackWithoutTheAbortRow: {
    shows: brokenPromise,
    suits: (plan) => allows(plan, 'pause', 'lateRequest') && alone(plan, (s) => hasTable(s) && s.replicas > 1),
    plant: () => replace(DecisionTable, 'fence', async (table, _, id) => (await table.peek(id)) ?? presumedAbort(id)),
  },
  decisionDroppedEarly: {
    shows: brokenPromise,
    suits: (plan) => allows(plan, 'lostRequest') && alone(plan),
    plant: () =>
      replace(Resolver, 'followUp', (resolver, followUp, decision, ended) => {
        resolver.world.log.forget(decision.transactionId);
        return followUp(decision, ended);
      }),
  },
  lostAnswerTakenForRollback: {
    shows: brokenPromise,
    suits: (plan) => allows(plan, 'lostAnswer') && alone(plan, hasTable),
    plant: () =>
      replace(ConnectionBranch, 'commitAlone', (_, commitAlone, decision) =>
        commitAlone(decision).catch((cause) => Promise.reject(new NotWritten('lost', { cause }))),
      ),
  },
  lastResourceNotAsked: {
    shows: brokenPromise,
    suits: (plan) => allows(plan, 'crash') && alone(plan, (s) => s.last === 'logged'),
    plant() {
      replace(TableLog, 'addPlace', async () => {});
      replace(Journal, 'addPlace', async () => {});
    },
  },
  okFromAnotherSessionTrusted: {
    shows: brokenPromise,
    suits: (plan) => allows(plan, 'crash') && allMysql(plan) && alone(plan),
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
    suits: (plan) => allows(plan, 'serverCrash') && allMysql(plan, (s) => s.binlog) && alone(plan, (s) => !s.last),
    plant: () => replace(ConnectionBranch, 'commitsAlone', () => true),
  },
  unflushedDecisionTrusted: {
    shows: brokenPromise,
    suits: (plan) =>
      allows(plan, 'serverFailedFlush') &&
      allMysql(plan) &&
      alone(plan, (s) => s.layout === 'tableApart' && s.replicas > 1),
    plant: () => replace(Site, 'harden', async () => {}),
  },
  verdictAcknowledgedUnstored: {
    shows: brokenPromise,
    suits: (plan) => allows(plan, 'crash') && plan.services.length === 2,
    plant: () => replace(Records, 'take', async () => 'gone'),
  },
  noPassAfterTheFirst: {
    shows: /^(left prepared|record leak)/,
    suits: isSlow,
    plant: () => replace(Resolver, 'start', (resolver) => resolver.recover()),
  },
  brokenConnectionKept: {
    shows: /^(connection leak|hang)/,
    suits: isSlow,
    plant: () =>
      replace(Backend, 'giveBack', (_, giveBack, pool, connection, error) => {
        if (!connection.broken) giveBack(pool, connection, error);
      }),
  },
  decisionNeverDropped: {
    shows: /^record leak/,
    suits: isSlow,
    plant: () => replace(DecisionTable, 'drop', async () => {}),
  },
};
