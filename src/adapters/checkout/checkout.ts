// Decides where each statement on an ORM's connection object runs.
import type { Isolation } from '../../config/isolation.js';
import type { Scope } from '../../coordinator/scope.js';
import type { RunningTransaction } from '../../coordinator/transaction.js';
import type { Work } from '../../datasource/context.js';
import type { PooledDatasource } from '../../datasource/datasource.js';
import type { Opened } from '../../datasource/enlistment.js';
import type { Lease } from '../../datasource/lease.js';
import { TransactionStateError, UnanimError } from '../../errors.js';
import { type Control, readControl } from './control.js';
import { requireIsolation, type Vendor } from './isolation.js';
import { Part } from './part.js';
import { leftOpen, type Reading } from './reading.js';

const maxHeld = 100_000;

export interface Statement<T> {
  readonly sql: string;
  /** Sends it on the driver's connection. `own` is false where that belongs to a transaction. */
  send(native: unknown, own: boolean): Promise<T>;
  /** What the driver gives for a control statement. Missing where such an answer cannot be delivered. */
  readonly answer?: ((verb: string) => T) | undefined;
  readonly reading?: Reading | undefined;
}

/** One statement straight on the pool. */
export function runOnce<T>(datasource: PooledDatasource, statement: Statement<T>): Promise<T> {
  const { scope } = datasource;
  const { sql, reading } = statement;
  const running = datasource.execute(scope, sql, workOf(statement, false));
  return reading && scope ? watch(datasource, scope, sql, reading, running) : running;
}

/** What an ORM holds between taking a connection from the pool and releasing it. */
export class Checkout {
  readonly #datasource: PooledDatasource;
  readonly #vendor: Vendor;
  /** Where it was checked out. A statement that has lost its async context belongs there. */
  readonly #home: Scope | undefined;
  readonly #parts = new Map<RunningTransaction, Part>();
  readonly #readings = new Map<Reading, string>();
  /** What was issued while a BEGIN waits for its turn. */
  #held: (() => void)[] | undefined;
  #lease: Lease | undefined;
  #leaseUsed = false;
  /** MySQL keeps SET TRANSACTION for the next transaction, which must not be another borrower's. */
  #traitsPending = false;
  #released = false;

  constructor(datasource: PooledDatasource, vendor: Vendor) {
    this.#datasource = datasource;
    this.#vendor = vendor;
    this.#home = datasource.scope;
  }

  /** Outside a transaction it borrows at once, so that a full pool or a dead server shows where the driver shows it. */
  async open(): Promise<void> {
    if (this.#home) {
      this.#home.admit('take a connection');
      return;
    }
    const lease = this.#datasource.lease();
    this.#lease = lease;
    try {
      await lease.open();
    } catch (error) {
      await lease.end();
      throw error;
    }
  }

  /** The server's id for the session that a statement would run on now, once there is one. */
  get sessionId(): number | undefined {
    const scope = this.#scope;
    return (scope ? this.#datasource.branchOf(scope.tx) : this.#lease)?.connection?.sessionId;
  }

  run<T>(statement: Statement<T>): Promise<T> {
    if (this.#released) {
      const why = 'its connection was released. Take another from the pool.';
      return Promise.reject(new TransactionStateError('run a statement', 'noTransaction', why));
    }
    const scope = this.#scope;
    const held = this.#held;
    if (!held) return this.#route(scope, statement);
    if (held.length >= maxHeld) {
      return Promise.reject(new UnanimError('LIMIT', `${maxHeld} statements wait for one connection. Await some.`));
    }
    return new Promise((resolve) => held.push(() => resolve(this.#route(scope, statement))));
  }

  /** Statements that were issued before still run. The pool destroys a connection that comes back in a transaction. */
  release(destroy: boolean): void {
    this.#released = true;
    if (this.#held) {
      this.#held.push(() => this.release(destroy));
      return;
    }
    for (const [reading, sql] of this.#readings) {
      if (reading.outlivesRelease && !destroy) reading.readAhead();
      else abandon(this.#datasource, reading, sql, this.#home?.tx);
    }
    for (const part of this.#parts.values()) part.abandon();
    const lease = this.#lease;
    if (destroy) lease?.connection?.destroy();
    else if (this.#traitsPending) lease?.run(async (connection) => connection.destroy()).catch(() => {});
    void lease?.end();
  }

  get #scope(): Scope | undefined {
    const current = this.#datasource.scope;
    if (current) return current;
    for (const part of this.#parts.values()) if (part.state !== 'over') return part.scope;
    return this.#home;
  }

  #route<T>(scope: Scope | undefined, statement: Statement<T>): Promise<T> {
    try {
      const { sql, reading, answer } = statement;
      const control = answer && readControl(sql);
      const ends = control?.verb === 'COMMIT' || control?.verb === 'ROLLBACK';
      if (!scope || (ends && !this.#parts.has(scope.tx) && this.#lease?.connection?.state.match(/open|failed/))) {
        return this.#track(statement, this.#onLease(statement, control));
      }
      this.#dropUnusedLease();
      if (answer && control && !('name' in control))
        return this.#steer(scope, control).then(() => answer(control.verb));
      const running = this.#execute(scope, sql, workOf(statement, false), control);
      return reading ? this.#track(statement, watch(this.#datasource, scope, sql, reading, running)) : running;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #onLease<T>(statement: Statement<T>, control: Control | undefined): Promise<T> {
    const lease = this.#lease ?? this.#datasource.lease();
    this.#lease = lease;
    this.#leaseUsed = true;
    if (control) this.#traitsPending = control.verb === 'SET';
    return this.#datasource.execute(undefined, statement.sql, workOf(statement, true), lease);
  }

  /** Otherwise the transaction might wait for the very connection that is held here. */
  #dropUnusedLease(): void {
    if (this.#leaseUsed) return;
    void this.#lease?.end();
    this.#lease = undefined;
  }

  #execute<T>(scope: Scope, sql: string, work: Work<T>, control?: Control): Promise<T> {
    const part = this.#parts.get(scope.tx);
    return part?.state === 'open' ? part.run(scope, sql, work, control) : this.#datasource.execute(scope, sql, work);
  }

  #track<T>({ reading, sql }: Statement<T>, running: Promise<T>): Promise<T> {
    if (!reading) return running;
    this.#readings.set(reading, sql);
    return running.finally(() => this.#readings.delete(reading));
  }

  async #steer(scope: Scope, control: Control): Promise<void> {
    if (control.verb === 'BEGIN') return this.#begin(scope, control.isolation);
    if (control.verb === 'SET') return this.#isolate(scope, control.isolation);
    // An ORM may end its transaction from wherever it likes, such as a timer.
    const part = this.#parts.get(scope.tx) ?? [...this.#parts.values()].find(({ state }) => state !== 'over');
    if (part?.state === 'open' && control.verb === 'COMMIT') return part.commit();
    if (control.verb === 'COMMIT') (part?.scope ?? scope).admit("commit the ORM's transaction");
    else if (part && part.state !== 'over') return part.rollback();
  }

  async #begin(caller: Scope, isolation: Isolation | undefined): Promise<void> {
    const action = "begin the ORM's transaction";
    const scope = caller.admit(action);
    const earlier = this.#parts.get(scope.tx);
    if (earlier?.state === 'open') {
      throw new TransactionStateError(action, scope.tx.status, 'this connection has one open. Use a savepoint.');
    }
    for (const [tx, { state }] of this.#parts) if (state === 'over') this.#parts.delete(tx);
    const part = new Part(this.#datasource, scope);
    this.#parts.set(scope.tx, part);
    const turn = part.awaitTurn();
    const isolate = () =>
      this.#isolate(scope, isolation).catch(async (error: unknown) => {
        if (part.state === 'open') await part.rollback();
        throw error;
      });
    if (!turn) return isolate();
    const held: (() => void)[] = [];
    this.#held = held;
    await turn;
    this.#held = undefined;
    const isolated = isolate();
    // One of them may be another BEGIN that has to wait.
    for (const next of held) {
      if (this.#held) (this.#held as typeof held).push(next);
      else next();
    }
    return isolated;
  }

  async #isolate(scope: Scope, isolation: Isolation | undefined): Promise<void> {
    scope.admit("begin the ORM's transaction");
    if (!isolation) return;
    const branch = this.#datasource.branchIn(scope.tx);
    await requireIsolation(branch, isolation, this.#vendor, (work) => this.#execute(scope, 'SHOW', work));
  }
}

function workOf<T>(statement: Statement<T>, own: boolean): Work<T> {
  return (connection) => connection.runNative((native) => statement.send(native, own));
}

/** Keeps a cursor or stream from holding up the other statements of its transaction, and its end. */
function watch<T>(
  datasource: PooledDatasource,
  { tx }: Scope,
  sql: string,
  reading: Reading,
  running: Promise<T>,
): Promise<T> {
  const branch = datasource.branchOf(tx);
  if (!branch) return running;
  const opened: Opened = { makeWay: () => reading.readAhead(), abandon: () => abandon(datasource, reading, sql, tx) };
  branch.opened ??= new Set();
  branch.opened.add(opened);
  return running.finally(() => branch.opened?.delete(opened));
}

function abandon(datasource: PooledDatasource, reading: Reading, sql: string, tx: RunningTransaction | undefined) {
  const { config, context } = datasource.backend;
  if (reading.endsByItself) return;
  reading.close(leftOpen(tx?.status ?? 'noTransaction'));
  if (!config.trackStatements) return;
  // Values that were written into the text may be secret.
  const statement = sql.slice(0, 200).replace(/'[\s\S]*/, '…');
  const fields = { datasource: datasource.name, transactionId: tx?.id, statement };
  context.logger.warn(fields, 'A cursor or stream was left open, and has been closed.');
}
