import type { RunningTransaction } from '../coordinator/transaction.js';
import type { Connection } from '../drivers/driver.js';
import { TransactionStateError } from '../errors.js';
import type { Pool } from '../pool/pool.js';
import type { Backend } from './backend.js';
import { runWithin } from './cancel.js';
import type { User, Work } from './context.js';
import { Turns } from './turns.js';

/** One connection, borrowed outside a transaction at the first statement. */
export class Lease implements User {
  /** A suspended transaction, or one that the datasource does not join. */
  readonly tx: RunningTransaction | undefined;
  connection: Connection | undefined;
  busySince: number | undefined;
  readonly #backend: Backend;
  readonly #pool: Pool<Connection>;
  #turns: Turns | undefined;
  #lastError: unknown;
  #ended = false;

  constructor(backend: Backend, pool: Pool<Connection>, tx: RunningTransaction | undefined) {
    this.#backend = backend;
    this.#pool = pool;
    this.tx = tx;
  }

  /** A deadline or a deadlock ends the wait. An ordinary rollback does not: this work is meant to outlast one. */
  get signal(): AbortSignal | undefined {
    return this.tx?.isOpen ? this.tx.cutShort : undefined;
  }

  /** Borrows, runs one statement and gives back. */
  async runOnce<T>(work: Work<T>): Promise<T> {
    const { context, config } = this.#backend;
    const connection = this.#pool.acquireIfReady(this) ?? (await this.#pool.acquire(this));
    this.connection = connection;
    this.busySince = context.clock.now();
    let result: T;
    try {
      result = await runWithin(context.clock, config.queryTimeoutMs, connection, work);
    } catch (error) {
      this.#backend.giveBack(this.#pool, connection, error);
      throw error;
    }
    if (this.#giveBack(connection)) throw this.leftOpen();
    return result;
  }

  /** Borrows now, if it has not yet. */
  open(): Promise<void> {
    return this.run(async () => {});
  }

  async run<T>(work: Work<T>): Promise<T> {
    const { context, config } = this.#backend;
    if (this.#ended)
      throw new TransactionStateError('run a statement', 'noTransaction', 'its connection was given back.');
    this.#turns ??= new Turns();
    this.#turns.checkRoom();
    const turn = this.#turns.enter();
    // Without a needless wait, the stack of a leak warning reaches the caller.
    if (turn) await turn;
    try {
      this.connection ??= await this.#pool.acquire(this);
      this.busySince = context.clock.now();
      return await runWithin(context.clock, config.queryTimeoutMs, this.connection, work);
    } catch (error) {
      if (this.connection && this.#backend.isFatal(this.connection, error)) this.connection.destroy();
      if (this.#backend.driver.classify(this.#lastError) !== 'readOnly') this.#lastError = error;
      throw error;
    } finally {
      this.busySince = undefined;
      this.#turns.leave();
    }
  }

  /** Gives the connection back after its last statement. True if a transaction was left open, and so is lost. */
  async end(): Promise<boolean> {
    this.#ended = true;
    await this.#turns?.enter();
    this.#turns?.leave();
    const { connection } = this;
    this.connection = undefined;
    return connection !== undefined && this.#giveBack(connection);
  }

  leftOpen(): TransactionStateError {
    return new TransactionStateError(
      `give back a connection of ${JSON.stringify(this.#backend.name)}`,
      'noTransaction',
      'its SQL left a transaction open, which is now rolled back. Use tm.transaction(), or end it inside withConnection().',
    );
  }

  #giveBack(connection: Connection): boolean {
    const leftOpen = connection.state !== 'idle';
    this.#backend.giveBack(this.#pool, connection, this.#lastError);
    return leftOpen;
  }
}
