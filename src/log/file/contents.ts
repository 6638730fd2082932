// What an owner's file says: a run of changes, of which the first also names the log and the owner.
import { type Decision, type Place, placeKey, type StoredDecision } from '../../coordinator/decision-log.js';
import { checkDecision, checkPlace } from '../records.js';
import { decodeFile, type Frames, fieldOf, listOf, undecodable, untrusted } from './frames.js';

/** One frame. `drop` applies before `put`. */
export interface Change {
  readonly drop?: readonly string[] | undefined;
  readonly put?: readonly StoredDecision[] | undefined;
  readonly places?: readonly Place[] | undefined;
}

export const manualFix =
  'Its branches stay prepared. Look at the data and settle each one with: unanim resolve ID --commit|--rollback --force';

/** Says no more than the lack of a record does, so it is neither listed nor kept for long. */
export function isPlainAbort(decision: Decision): boolean {
  return decision.verdict === 'abort' && decision.heuristic === undefined;
}

export class Contents {
  readonly decisions = new Map<string, StoredDecision>();
  readonly places = new Map<string, Place>();
  /** Counts the rewrites of the file, so that no two of them start with the same bytes. */
  generation = 0;

  apply({ drop = [], put = [], places = [] }: Change): void {
    for (const transactionId of drop) this.decisions.delete(transactionId);
    for (const decision of put) this.decisions.set(decision.transactionId, decision);
    for (const place of places) this.places.set(placeKey(place), place);
  }

  listed(): StoredDecision[] {
    return [...this.decisions.values()].filter((decision) => !isPlainAbort(decision));
  }
}

export function readContents(
  bytes: Buffer,
  path: string,
  logId: string,
  owner: string,
): { contents: Contents; frames: Frames } {
  try {
    const frames = decodeFile(bytes);
    const [first] = frames.values;
    if (fieldOf(first, 'log') !== logId || fieldOf(first, 'owner') !== owner) {
      throw untrusted('it belongs to another log or another process');
    }
    const contents = new Contents();
    contents.generation = count(first, 'generation');
    for (const value of frames.values) {
      contents.apply({
        drop: listOf(value, 'drop').map(String),
        put: listOf(value, 'put').map((put) => ({ ...checkDecision(put), revision: count(put, 'revision') })),
        places: listOf(value, 'places').map(checkPlace),
      });
    }
    return { contents, frames };
  } catch (error) {
    throw undecodable(path, error, `${manualFix}. Then move the file away.`);
  }
}

function count(value: unknown, name: string): number {
  const found = fieldOf(value, name);
  if (typeof found === 'number' && Number.isSafeInteger(found) && found >= 0) return found;
  throw untrusted(`"${name}" in a record is not a count`);
}
