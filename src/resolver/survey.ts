// What a pass goes by: first the decisions, then the prepared branches. Only in that order does a branch that is
// missing from a scan show that a listed decision has been carried out.
import { withDeadline } from '../coordinator/clock.js';
import { type DecisionStore, placeKey, type StoredDecision } from '../coordinator/decision-log.js';
import type { PreparedBranch, Recoverable, Scan } from '../coordinator/recoverable.js';
import { parseTransactionId, parseXid, resourceTag } from '../coordinator/xid.js';
import { messageOf } from '../errors.js';
import type { RecoveryReport } from './report.js';
import type { World } from './world.js';

/** One silent server must not hold up the recovery of the others for longer. */
const patienceMs = 8000;

export interface Held {
  readonly store: DecisionStore;
  readonly decision: StoredDecision;
}

export interface Scanned {
  readonly recoverable: Recoverable;
  readonly scan: Scan;
  /** Set if the branches of every other owner were passed over. */
  readonly onlyOwner?: string | undefined;
}

export interface Found extends Scanned {
  readonly branch: PreparedBranch;
}

/** One transaction of this log that has a decision or a prepared branch. */
export interface Case {
  readonly id: string;
  readonly owner: string;
  readonly found: Found[];
  /** Its decision, if that was listed before the scans. */
  listed: Held | undefined;
}

export interface Survey {
  readonly cases: Map<string, Case>;
  readonly scans: readonly Scanned[];
  readonly foreign: readonly Found[];
  /** The places that answered, by `placeKey`. */
  readonly places: ReadonlyMap<string, DecisionStore>;
  readonly unreachable: RecoveryReport['unreachable'];
}

export async function survey(world: World, hasOwnWork: boolean): Promise<Survey> {
  const { log, clock } = world;
  const cases = new Map<string, Case>();
  const places = new Map<string, DecisionStore>();
  const unreachable: Survey['unreachable'] = [];
  const ask = <T>(resource: string, work: Promise<T>): Promise<T | undefined> =>
    withDeadline(clock, patienceMs, JSON.stringify(resource), work).catch((error: unknown) => {
      unreachable.push({ resource, error: messageOf(error) });
      return undefined;
    });
  const caseOf = (id: string, owner: string): Case => {
    const known = cases.get(id) ?? { id, owner, found: [], listed: undefined };
    cases.set(id, known);
    return known;
  };
  const note = (store: DecisionStore, decisions: readonly StoredDecision[] = []) => {
    for (const decision of decisions) {
      const parts = parseTransactionId(decision.transactionId);
      const own = parts && caseOf(decision.transactionId, parts.owner);
      if (own && own.listed?.decision.verdict !== 'commit') own.listed = { store, decision };
    }
  };

  await Promise.all([
    log.list().then(
      (decisions) => note(log, decisions),
      (error: unknown) => unreachable.push({ resource: 'the log', error: messageOf(error) }),
    ),
    ...world.places().map(async (source) => {
      const place = await ask(source.datasource, source.open());
      if (!place) return;
      places.set(placeKey({ id: place.id, datasource: source.datasource }), place.store);
      note(place.store, await ask(source.datasource, place.store.list()));
    }),
  ]);

  const sites = world.sites().filter(({ ownOnly }) => hasOwnWork || !ownOnly);
  const results = await Promise.all(sites.map(({ recoverable }) => ask(recoverable.name, recoverable.scan())));
  const scans: Scanned[] = [];
  const foreign = new Map<string, Found>();
  for (const [index, { recoverable, ownOnly }] of sites.entries()) {
    const scan = results[index];
    if (!scan) continue;
    scans.push({ recoverable, scan, onlyOwner: ownOnly ? log.owner : undefined });
    const tag = resourceTag(recoverable.name);
    for (const branch of scan.prepared) {
      const parts = parseXid(branch.xid);
      const found = { recoverable, scan, branch };
      if (parts?.logId !== log.id) {
        const key = JSON.stringify([scan.server ?? recoverable.name, branch.xid, branch.handle]);
        if (!ownOnly && !foreign.has(key)) foreign.set(key, found);
        continue;
      }
      if (ownOnly && parts.owner !== log.owner) continue;
      // MySQL lists the branches of the whole server to each datasource. The one that made a branch has the rights.
      const all = caseOf(parts.transactionId, parts.owner).found;
      const twin = all.findIndex((other) => other.branch.xid === branch.xid && other.scan.server === scan.server);
      if (twin < 0) all.push(found);
      else if (parts.resourceTag === tag) all[twin] = found;
    }
  }
  return { cases, scans, foreign: [...foreign.values()], places, unreachable };
}
