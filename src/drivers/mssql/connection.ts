// A session and its transaction.
//
// XACT_ABORT stays off, or no savepoint would survive an error. A failed batch may then have done half of its work,
// so any error leaves the transaction `failed`, as in PostgreSQL. IMPLICIT_TRANSACTIONS is on while a transaction
// runs: if it ends in the middle of a procedure, what follows opens a new one, which we roll back.
import { isolationSql } from '../../config/isolation.js';
import type { Finish } from '../../coordinator/recoverable.js';
import { TransactionStateError } from '../../errors.js';
import {
  type BeginOptions,
  type Connection,
  type DecisionRow,
  NotCommitted,
  type QueryParams,
  type QueryResult,
  type ServerFacts,
  type SessionState,
} from '../driver.js';
import { findWrite } from './lexer.js';
import { insertDecision } from './table.js';
import type { Wire } from './wire.js';

export const writableSql = "CASE DATABASEPROPERTYEX(DB_NAME(), 'Updateability') WHEN 'READ_WRITE' THEN 1 ELSE 0 END";

const currentLevelSql =
  'SELECT transaction_isolation_level AS level FROM sys.dm_exec_sessions WHERE session_id = @@SPID';
const levels = [undefined, 'READ UNCOMMITTED', 'READ COMMITTED', 'REPEATABLE READ', 'SERIALIZABLE', 'SNAPSHOT'];
const commitGuard =
  'IF XACT_STATE() <> 1 OR @@TRANCOUNT <> 1 ' +
  "THROW 50000, 'The transaction cannot commit: it has ended, is doomed, or has a BEGIN TRANSACTION left open.', 1";

const refusals: Partial<Record<SessionState, string>> = {
  failed: 'an earlier statement of this transaction failed. Use a nested transaction around a statement that may fail.',
  undone: 'SQL Server has rolled this transaction back.',
  escaped: 'an earlier statement ended this transaction.',
};

/** The transaction that `begin` opened. */
interface Begun {
  readonly readOnly: boolean;
  /** The wire's counts at its start. */
  readonly commits: number;
  readonly rollbacks: number;
  /** Gives the session back as it was found. */
  readonly restore: string;
  /** Oldest first. SQL Server cannot release a savepoint, so each gets a name there that is never used again. */
  readonly savepoints: { readonly name: string; readonly onServer: string }[];
  failure: { readonly cause: unknown } | undefined;
}

export class MssqlConnection implements Connection {
  readonly sessionId: number;
  server: ServerFacts;
  untouched = true;
  onWarning: ((message: string) => void) | undefined;
  onBroken: ((error: unknown) => void) | undefined;
  readonly #wire: Wire;
  #begun: Begun | undefined;
  #savepointsMade = 0;

  constructor(wire: Wire, sessionId: number, server: ServerFacts) {
    this.#wire = wire;
    this.sessionId = sessionId;
    this.server = server;
    wire.onBroken = (error) => this.onBroken?.(error);
  }

  get broken(): boolean {
    return this.#wire.broken;
  }

  get state(): SessionState {
    const begun = this.#begun;
    const { ended, native } = this.#wire;
    if (!begun) return native.inTransaction ? 'open' : 'idle';
    if (ended.commits !== begun.commits) return 'escaped';
    if (ended.rollbacks !== begun.rollbacks) return begun.failure ? 'undone' : 'escaped';
    if (!native.inTransaction) return 'escaped';
    return begun.failure ? 'failed' : 'open';
  }

  async query<Row>(sql: string, params?: QueryParams): Promise<QueryResult<Row>> {
    this.#requireUsable('run a statement');
    const write = this.#begun?.readOnly && findWrite(sql);
    if (write) {
      // SQL Server has no read-only transactions.
      throw this.#fail(new TransactionStateError(`run ${write}`, 'active', 'the transaction is read-only.'));
    }
    const send = this.#wire.request<Row>(sql, params);
    if (!this.broken) this.untouched = false;
    const { rows, rowCount, error } = await send();
    if (error) throw this.#fail(error);
    return { rows, rowCount };
  }

  async runNative<T>(work: (native: unknown) => Promise<T>): Promise<T> {
    this.#requireUsable('run a statement');
    const wire = this.#wire;
    const { errors } = wire;
    this.untouched = false;
    try {
      return await work(wire.native);
    } catch (error) {
      throw this.#fail(error);
    } finally {
      if (wire.errors !== errors) this.#fail(undefined);
      if (wire.busy) wire.break(new Error('A request was left running on the connection.'));
    }
  }

  async ping(): Promise<void> {
    const [row] = await this.#wire.run<{ writable: number }>(`SELECT ${writableSql} AS writable`);
    this.server = { ...this.server, writable: row?.writable === 1 };
  }

  /** The request travels on the session's own socket, and tedious sends nothing more until it is acknowledged. */
  async cancel(): Promise<void> {
    if (!this.broken) this.#wire.native.cancel();
  }

  async begin({ isolation, readOnly }: BeginOptions): Promise<void> {
    const { state } = this;
    if (state !== 'idle') throw new TransactionStateError('begin', state, 'the connection is in a transaction.');
    this.untouched = true;
    // A level outlives its transaction, and `initSql` may have set any, so the server is asked which one to restore.
    const level = isolation ? `${currentLevelSql}; SET TRANSACTION ISOLATION LEVEL ${isolationSql[isolation]}; ` : '';
    const [before] = await this.#runOrBreak<{ level: number }>(
      `${level}BEGIN TRANSACTION; SET IMPLICIT_TRANSACTIONS ON`,
    );
    const back = isolation ? `; SET TRANSACTION ISOLATION LEVEL ${levels[before?.level ?? 0] ?? 'READ COMMITTED'}` : '';
    const restore = `SET IMPLICIT_TRANSACTIONS OFF${back}`;
    this.#begun = { ...this.#wire.ended, readOnly, restore, savepoints: [], failure: undefined };
  }

  async savepoint(action: 'set' | 'release' | 'rollback', name: string): Promise<void> {
    const begun = this.#begun;
    const what = `${action === 'rollback' ? 'roll back to' : action} a savepoint`;
    if (!begun) throw new TransactionStateError(what, 'noTransaction', 'no transaction is running.');
    if (action !== 'rollback' || this.state !== 'failed') this.#requireUsable(what);
    const { savepoints } = begun;
    if (action === 'set') {
      const onServer = `unanim_${++this.#savepointsMade}`;
      await this.#runOrFail(`SAVE TRANSACTION ${onServer}`);
      savepoints.push({ name, onServer });
      return;
    }
    const at = savepoints.findLastIndex((savepoint) => savepoint.name === name);
    const onServer = savepoints[at]?.onServer;
    if (!onServer) throw this.#fail(new TransactionStateError(what, 'active', `${JSON.stringify(name)} is not set.`));
    savepoints.length = action === 'release' ? at : at + 1;
    if (action === 'release') return;
    // Set again, so that it can be rolled back to twice, as elsewhere.
    await this.#runOrFail(`ROLLBACK TRANSACTION ${onServer}; SAVE TRANSACTION ${onServer}`);
    begun.failure = undefined;
  }

  /** Only a login that may view the server's state could ask. */
  mayHaveWritten(): boolean {
    return !this.untouched;
  }

  async commit(decision?: { readonly table: string; readonly row: DecisionRow }): Promise<void> {
    const begun = this.#begun;
    const wire = this.#wire;
    const { state } = this;
    if (!begun || state !== 'open' || wire.broken) {
      const why = refusals[state] ?? (begun ? 'the connection is closed.' : 'no transaction is running.');
      const refusal = new TransactionStateError('commit', state, why, begun?.failure?.cause);
      // The user's own COMMIT may have stored some of the work.
      if (state === 'escaped') throw refusal;
      throw await this.#notCommitted(begun?.failure?.cause ?? refusal);
    }
    const batch = [
      commitGuard,
      // Without the THROW, the batch would go on to COMMIT after a duplicate key.
      decision && `BEGIN TRY ${insertDecision(decision.table, decision.row)}; END TRY BEGIN CATCH THROW; END CATCH`,
      'SELECT 1 AS committing',
      'COMMIT TRANSACTION',
      begun.restore,
    ];
    const { rows, error } = await wire.request(batch.filter(Boolean).join('; '))();
    const committed = wire.ended.commits !== begun.commits;
    if (committed && !error) {
      this.#begun = undefined;
      return;
    }
    // Only a whole answer that stops short of the marker is proof. A cancel hides the answer, and an error of
    // COMMIT itself, as in a failover, can come after the log was written.
    const answered = error instanceof AggregateError || (error as { code?: unknown } | undefined)?.code === 'EREQUEST';
    if (answered && !wire.broken && !committed && rows.length === 0) throw await this.#notCommitted(error);
    const unknown = error ?? new Error('SQL Server did not confirm the commit.');
    wire.break(unknown);
    throw unknown;
  }

  async rollback(): Promise<void> {
    if (this.state === 'idle') return;
    await this.#runOrBreak(`IF @@TRANCOUNT > 0 ROLLBACK TRANSACTION; ${this.#begun?.restore ?? ''}`);
    this.#begun = undefined;
  }

  async prepare(): Promise<string | undefined> {
    throw this.#cannotPrepare();
  }

  async finish(): Promise<Finish> {
    throw this.#cannotPrepare();
  }

  /** TDS has no goodbye. */
  async close(): Promise<void> {
    this.#wire.destroy();
  }

  destroy(): void {
    this.#wire.destroy();
  }

  #cannotPrepare(): Error {
    return new TransactionStateError('prepare', this.state, 'SQL Server takes part as a "local" datasource only.');
  }

  #requireUsable(action: string): void {
    const { state } = this;
    const why = refusals[state];
    if (why) throw new TransactionStateError(action, state, why, this.#begun?.failure?.cause);
  }

  #fail(cause: unknown): unknown {
    if (this.#begun) this.#begun.failure ??= { cause };
    return cause;
  }

  async #notCommitted(cause: unknown): Promise<NotCommitted> {
    // If this fails the connection is closed, which rolls back as well.
    await this.rollback().catch(() => {});
    return new NotCommitted(cause);
  }

  async #runOrFail(sql: string): Promise<void> {
    await this.#wire.run(sql).catch((error: unknown) => {
      throw this.#fail(error);
    });
  }

  /** For batches that change the session's settings: after an error nobody knows which of them hold. */
  #runOrBreak<Row>(sql: string): Promise<Row[]> {
    return this.#wire.run<Row>(sql).catch((error: unknown) => {
      this.#wire.break(error);
      throw error;
    });
  }
}
