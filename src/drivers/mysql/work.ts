// Runs users' statements on a session, and knows after each what has become of the transaction.
import { TransactionStateError } from '../../errors.js';
import type { QueryParams, QueryResult, SessionState } from '../driver.js';
import { codeOf, errno, errnoOf, isInterruption } from './failures.js';
import { findTransactionEnd, firstWord, isPlain, isRollbackToSavepoint, mayEndTransaction } from './lexer.js';
import { NativeWatch } from './native-watch.js';
import type { Session } from './session.js';
import type { StatementCache } from './statement-cache.js';
import type { Wire } from './wire.js';

/** Outlives a statement only if the transaction does, which shows a COMMIT that a new BEGIN has covered up. */
const witness = 'SAVEPOINT unanim_witness';

const refusals: Partial<Record<SessionState, string>> = {
  failed: 'an earlier statement was cancelled, so the transaction can only roll back.',
  undone: 'the server has rolled the transaction back.',
  escaped: 'an earlier statement ended the transaction.',
  prepared: 'the transaction is already prepared.',
};

/** The transaction that `begin` opened. */
export interface Branch {
  /** As an SQL literal. */
  readonly xid: string | undefined;
  readonly readOnly: boolean;
  state: Exclude<SessionState, 'idle'>;
}

/** What happened during one call. */
interface Events {
  /** The flags of the last answer may be out of date. */
  stale: boolean;
  interrupted: boolean;
  /** An error came that undoes the whole transaction. */
  undoing: boolean;
  /** A statement ran that commits, or one that can. */
  ends: 'never' | 'perhaps' | 'surely';
}

export class Work {
  branch: Branch | undefined;
  untouched = true;
  /** The user's own XA branch or table locks, which the server's flags do not always show. */
  holdsXa = false;
  holdsTableLocks = false;
  readonly #wire: Wire;
  readonly #session: Session;
  readonly #cache: StatementCache;
  #watch: NativeWatch | undefined;

  constructor(wire: Wire, session: Session, cache: StatementCache) {
    this.#wire = wire;
    this.#session = session;
    this.#cache = cache;
  }

  get state(): SessionState {
    const wire = this.#wire;
    if (this.branch) return wire.broken && this.branch.state === 'open' ? 'undone' : this.branch.state;
    return wire.inTransaction || !wire.autocommits || this.holdsXa || this.holdsTableLocks ? 'open' : 'idle';
  }

  async query<Row>(sql: string, params: QueryParams | undefined): Promise<QueryResult<Row>> {
    const { branch } = this;
    const recovers = branch?.state === 'failed' && isRollbackToSavepoint(sql);
    this.#admit(recovers);
    const events = noEvents();
    const plain = isPlain(sql);
    if (!plain && this.#note(sql, events)) await this.#wire.run(witness).catch((error) => this.#wire.fail(error));
    if (this.#wire.broken) throw this.#wire.failure;
    this.untouched = false;
    let result: QueryResult<Row>;
    try {
      result = await this.#cache.run<Row>(sql, params);
    } catch (error) {
      this.#noteError(errnoOf(error), events);
      // A plain statement cannot open a transaction, so an idle session needs no second look.
      if (!plain || this.state !== 'idle') await this.#settle(events);
      throw error;
    }
    if (recovers) branch.state = 'open';
    if (!plain) this.#noteSuccess(sql);
    if (branch && (!plain || !this.#wire.inTransaction)) await this.#settle(events);
    return result;
  }

  async runNative<T>(work: (native: unknown) => Promise<T>): Promise<T> {
    this.#admit(true);
    const wire = this.#wire;
    const events = noEvents();
    let last: string | undefined;
    this.#watch ??= new NativeWatch(wire);
    this.#watch.start({
      statement: (sql) => {
        if (isPlain(sql) || sql === witness) return;
        last = sql;
        if (this.#note(sql, events)) wire.run(witness).catch((error) => wire.fail(error));
      },
      error: (number) => {
        this.#noteError(number, events);
        return events.undoing && this.branch !== undefined && this.branch.xid === undefined;
      },
    });
    this.untouched = false;
    try {
      // Through `call`, because a stream that is waiting for rows never hears that its connection was lost.
      const outcome = await wire.call<PromiseSettledResult<T>>((done) =>
        Promise.allSettled([work(wire.native)]).then(([settled]) => done(null, settled)),
      );
      if (outcome.status === 'fulfilled') return outcome.value;
      // mysql2's own time limit gives up on the answer while the statement runs on.
      if (codeOf(outcome.reason) === 'PROTOCOL_SEQUENCE_TIMEOUT') events.interrupted = true;
      throw outcome.reason;
    } finally {
      if (!this.#watch.stop()) events.stale = true;
      if (last !== undefined && !events.stale) {
        this.#noteSuccess(last);
        if (this.branch?.state === 'failed' && isRollbackToSavepoint(last)) this.branch.state = 'open';
      }
      await this.#settle(events);
    }
  }

  #admit(evenIfFailed: boolean): void {
    if (this.#wire.broken) throw this.#wire.failure;
    const state = this.branch?.state;
    if (state === undefined || state === 'open' || (state === 'failed' && evenIfFailed)) return;
    throw new TransactionStateError('run a statement', state, refusals[state] ?? state);
  }

  /** For a statement that is not plain. Returns true if the witness must be set before it. */
  #note(sql: string, events: Events): boolean {
    this.#cache.noteSessionChange(sql);
    const end = findTransactionEnd(sql);
    if (!this.branch) {
      if (end?.startsWith('XA')) this.holdsXa = true;
      if (end?.startsWith('LOCK')) this.holdsTableLocks = true;
      return false;
    }
    // Inside an XA branch the server itself refuses whatever would commit.
    if (this.branch.xid !== undefined || !mayEndTransaction(sql)) return false;
    const first = events.ends === 'never';
    if (events.ends !== 'surely') events.ends = end ? 'surely' : 'perhaps';
    return first;
  }

  #noteSuccess(sql: string): void {
    if (this.holdsXa && /^XA (?:COMMIT|ROLLBACK)$/.test(findTransactionEnd(sql) ?? '')) this.holdsXa = false;
    if (this.holdsTableLocks && firstWord(sql) === 'UNLOCK') this.holdsTableLocks = false;
  }

  #noteError(number: number, events: Events): void {
    events.stale = true;
    events.interrupted ||= isInterruption(number);
    events.undoing ||=
      number === errno.deadlock ||
      number === errno.recordChanged ||
      (number === errno.lockWaitTimeout && this.#session.timeoutUndoesAll);
  }

  /** Never rejects: a session whose state cannot be learned is given up. */
  async #settle(events: Events): Promise<void> {
    const wire = this.#wire;
    const { branch } = this;
    let replaced = false;
    try {
      if (events.stale) await wire.run('DO 0');
      if (events.ends !== 'never' && wire.inTransaction) await wire.run(`RELEASE ${witness}`);
    } catch (error) {
      replaced = errnoOf(error) === errno.unknownSavepoint;
      if (!replaced) wire.fail(error);
    }
    if (!branch) return;
    if (wire.broken) {
      if (events.ends === 'surely') branch.state = 'escaped';
    } else if (replaced) {
      branch.state = 'escaped';
    } else if (!wire.inTransaction) {
      // The flag is also clear in an XA branch that can only roll back.
      const undone = events.ends === 'never' || (events.ends === 'perhaps' && events.undoing);
      branch.state = undone ? 'undone' : 'escaped';
    } else if (events.interrupted) {
      branch.state = 'failed';
    }
  }
}

function noEvents(): Events {
  return { stale: false, interrupted: false, undoing: false, ends: 'never' };
}
