import pg from 'pg';
import type { DatasourceConfig } from '../../config/model.js';
import type { Verdict } from '../../coordinator/decision-log.js';
import type { Finish } from '../../coordinator/recoverable.js';
import { ConfigError } from '../../errors.js';
import {
  type BeginOptions,
  type Connection,
  type ConnectOptions,
  type DecisionRow,
  NotCommitted,
  type QueryParams,
  type QueryResult,
  type SessionState,
} from '../driver.js';
import { Branch, refusal } from './branch.js';
import { requestCancel } from './cancel.js';
import { codeOf, knowAs } from './failures.js';
import type { Greeting } from './greeting.js';
import { cannotPrepare } from './inspect.js';
import { finish } from './prepared.js';
import { internalsOf, type Session } from './session.js';
import { type SchemaEpoch, StatementCache } from './statement-cache.js';
import { decisionInsert } from './table.js';
import { isOneOrdinaryStatement } from './transaction-end.js';
import { countIn, plainFormat, type ResultFormat, type Trip } from './trip.js';
import { toValues } from './values.js';

const epochs = new WeakMap<DatasourceConfig, SchemaEpoch>();
const nothing: readonly string[] = [];
const statesOutside = { I: 'idle', T: 'open', E: 'failed' } as const;

// What binding a named statement gives once it is gone, or its result or parameter types no longer fit the tables.
const staleCode = /^(?:0A000|26000|42(?!501)...|22...)$/;
// An error of these classes may come from a pooler, or from a server in trouble after the commit.
const inconclusiveCode = /^(?:08...|57P..|58...|XX...|40003|)$/;
// Deferred triggers run first, so that they keep the rights of the role that the user chose.
const restoreRole = ['SET CONSTRAINTS ALL IMMEDIATE', 'SET LOCAL role TO DEFAULT'];
const mustPrepareSql =
  "SELECT txid_current_if_assigned() IS NOT NULL OR current_setting('transaction_isolation') = 'serializable' AS may";

export class PostgresConnection implements Connection {
  readonly session: Session;
  readonly greeting: Greeting;
  readonly server: { readonly identity: string; writable: boolean; readonly onePhaseIsDurable: true };
  readonly sessionId: number;
  /** Behind a pooler such as PgBouncer, where nothing may be left in the server's session. */
  readonly pooled: boolean;
  readonly #config: DatasourceConfig;
  readonly #service: boolean;
  readonly #format: ResultFormat;
  readonly #cache: StatementCache;
  #branch: Branch | undefined;
  #cancels = 0;
  untouched = true;
  onBroken: ((error: unknown) => void) | undefined;
  onWarning: ((message: string) => void) | undefined;

  constructor(session: Session, { config, service }: ConnectOptions, greeting: Greeting) {
    const { client } = session;
    this.session = session;
    this.greeting = greeting;
    this.server = { identity: greeting.identity, writable: greeting.writable, onePhaseIsDurable: true };
    this.sessionId = greeting.pid;
    this.pooled = greeting.pid === 0;
    this.#config = config;
    this.#service = service;
    const getTypeParser = client.getTypeParser.bind(client) as ResultFormat['getTypeParser'];
    this.#format = service ? plainFormat : { binary: Boolean(internalsOf(client).binary), getTypeParser };
    const epoch = epochs.get(config) ?? { value: 0 };
    epochs.set(config, epoch);
    this.#cache = new StatementCache(this.pooled ? 0 : config.statementCacheSize, epoch);
    session.watcher = {
      completed: (tag) => {
        this.#branch?.completed(tag);
        this.#cache.completed(tag);
      },
      failed: (error) => {
        // A write in a transaction that was declared read-only says nothing of the server.
        if (this.#branch?.readOnly && codeOf(error) === '25006') knowAs(error, undefined);
      },
      broke: (error) => this.onBroken?.(error),
    };
    client.on('notice', ({ code, message, detail, where }) => {
      // Such as a commit that gave up waiting for its synchronous replica. A trigger's warning may quote values.
      if (this.#branch?.steering && code === '01000' && !where)
        this.onWarning?.([message, detail].filter(Boolean).join(': '));
    });
  }

  get broken(): boolean {
    return this.session.failure !== undefined;
  }

  get state(): SessionState {
    return this.#branch ? this.#branch.state : statesOutside[this.session.status];
  }

  async query<Row>(sql: string, params?: QueryParams): Promise<QueryResult<Row>> {
    if (typeof sql !== 'string') throw new TypeError('The SQL of a query must be a string.');
    const values = toValues(params);
    const branch = this.#branch;
    const cancels = this.#cancels;
    // Text without parameters may hold several statements, which only the simple protocol takes.
    const extended = values !== undefined || (branch?.begun === false && isOneOrdinaryStatement(sql));
    if (!extended && branch?.begun === false) await this.#steer(branch, nothing);
    this.#checkUsable('run a statement');
    const before = branch ? branch.takeBegin() : nothing;
    const repeatable = before.length > 0 || this.state === 'idle';
    const statement = values && this.#cache.get(sql);
    const reused = statement?.parsed;
    const wasUntouched = this.untouched;
    this.untouched = false;
    const close = extended ? this.#cache.takeUnclosed() : undefined;
    const batch = extended ? { before, values, statement, after: undefined, close } : undefined;
    const trip = await this.session.send(sql, batch, this.#format);

    const bound = trip.bound > before.length;
    if (statement && bound) statement.parsed = true;
    else if (statement) this.#cache.evict(sql);
    const { error } = trip;
    if (error) {
      // The server's own messages arrive in order. A pooler's, which name no routine, may stand in for lost ones.
      if (trip.completed < before.length && (error as pg.DatabaseError).routine) this.untouched = wasUntouched;
      if (reused && !bound && trip.answered && staleCode.test(codeOf(error))) {
        this.#noteStale(error);
        // Nothing ran, and no earlier work is lost. The statement is parsed anew, so this happens once at most.
        if (repeatable && cancels === this.#cancels) {
          if (branch) await this.#startOver(branch);
          if (cancels === this.#cancels) return this.query(sql, values);
        }
      }
      // As pg does: a stack that leads to the caller, not to the socket.
      Error.captureStackTrace(error);
      throw error;
    }
    if (trip.parserFailure) throw trip.parserFailure.thrown;
    const rows = (trip.rows ?? []) as Row[];
    return { rows, rowCount: rows.length || (countIn(trip.tag) ?? 0) };
  }

  async runNative<T>(work: (native: unknown) => Promise<T>): Promise<T> {
    if (this.#branch?.begun === false) await this.#steer(this.#branch, nothing);
    this.#checkUsable('run a statement');
    this.untouched = false;
    try {
      return await work(this.session.client);
    } finally {
      if (this.session.busy) await this.session.drained();
    }
  }

  async ping(): Promise<void> {
    // A failed transaction takes no statement but the empty one.
    const sql = this.session.status === 'E' ? '' : `SELECT ${this.greeting.writableSql} AS writable`;
    const [row] = await this.session.ask<{ writable: boolean }>(sql);
    if (row) this.server.writable = row.writable;
  }

  async cancel(): Promise<void> {
    this.#cancels++;
    if (!this.session.owesAnswer || (await requestCancel(this.session.client))) return;
    // The request may still be on its way, so there must be no later statement for it to hit.
    this.session.break(new Error('The server did not confirm the request to cancel a statement.'));
  }

  begin(options: BeginOptions): undefined {
    if (this.state !== 'idle') throw refusal('begin a transaction', this.state);
    this.untouched = true;
    this.#branch = new Branch(this.session, options, this.#service ? 'readCommitted' : this.#config.isolation);
  }

  async savepoint(action: 'set' | 'release' | 'rollback', name: string): Promise<void> {
    this.#checkUsable('use a savepoint');
    const command = { set: 'SAVEPOINT', release: 'RELEASE SAVEPOINT', rollback: 'ROLLBACK TO SAVEPOINT' }[action];
    const sql = `${command} ${pg.escapeIdentifier(name)}`;
    await (this.#branch ? this.#steer(this.#branch, [sql]) : this.session.ask(sql));
  }

  mayHaveWritten(): boolean | Promise<boolean> {
    const branch = this.#branch;
    if (branch?.state !== 'open' || branch.wrote) return true;
    if (!branch.begun) return false;
    // A serializable reader must prepare too: its commit can fail, and only then do its reads count.
    if (branch.isolation ? branch.isolation === 'serializable' : this.greeting.serializable) return true;
    if (branch.readOnly && !branch.sawSet) return false;
    return this.session.ask(mustPrepareSql).then(([row]) => row?.may !== false);
  }

  async prepare(): Promise<string | undefined> {
    const branch = this.#branch;
    if (branch?.xid === undefined || branch.state !== 'open') throw await this.#refuseToEnd('prepare');
    const trip = await this.#send(branch, [
      ...(branch.mayHaveChangedRole || this.pooled ? restoreRole : nothing),
      'SELECT txid_current() AS receipt',
      `PREPARE TRANSACTION ${pg.escapeLiteral(branch.xid)}`,
    ]);
    // PostgreSQL can answer with a ROLLBACK tag and no error.
    if (trip.tag === 'PREPARE TRANSACTION') {
      branch.ended = 'prepared';
      return trip.lastRow?.receipt as string;
    }
    await this.#abandon();
    const error = trip.error ?? new Error('PostgreSQL rolled the transaction back when asked to prepare it.');
    if (codeOf(error) !== '55000' || (error as pg.DatabaseError).routine !== 'MarkAsPreparing') throw error;
    const { problem, fix } = cannotPrepare(this.#config, `${this.session.client.host}:${this.session.client.port}`);
    throw new ConfigError(problem, fix, {}, error);
  }

  async commit(decision?: { readonly table: string; readonly row: DecisionRow }): Promise<void> {
    const branch = this.#branch;
    if (branch?.inDoubt) throw this.session.failure;
    // Without an open transaction, COMMIT gives its usual tag all the same.
    if (branch?.state !== 'open') {
      const mayHaveCommitted = branch?.ended !== undefined;
      const error = await this.#refuseToEnd('commit');
      throw mayHaveCommitted ? error : new NotCommitted(error);
    }
    if (branch.begun || decision) {
      try {
        this.session.checkReady();
      } catch (error) {
        throw new NotCommitted(error);
      }
      const trip = await (decision ? this.#sendDecision(branch, decision) : this.#send(branch, ['COMMIT']));
      if (trip.tag !== 'COMMIT') {
        const error = trip.error ?? new Error('PostgreSQL rolled the transaction back when asked to commit it.');
        if (trip.answered && (!trip.error || !inconclusiveCode.test(codeOf(error)))) {
          await this.#abandon();
          throw new NotCommitted(error);
        }
        branch.inDoubt = true;
        this.session.break(error);
        throw error;
      }
    }
    this.#branch = undefined;
  }

  async rollback(): Promise<void> {
    if (this.state === 'prepared') throw refusal('roll back in one phase', this.state);
    if (this.#branch?.begun !== false) {
      this.session.checkReady();
      if (this.#branch) this.#branch.steering = true;
      if (this.session.status !== 'I') {
        await this.session.ask('ROLLBACK').catch((error: Error) => {
          this.session.break(error);
          throw error;
        });
      }
    }
    this.#branch = undefined;
  }

  async finish(verdict: Verdict): Promise<Finish> {
    const branch = this.#branch;
    if (branch?.xid === undefined || branch.state !== 'prepared') throw refusal('finish a prepared branch', this.state);
    branch.steering = true;
    const outcome = await finish(this.session, this.pooled, branch.xid, verdict);
    this.#branch = undefined;
    return outcome;
  }

  close(): Promise<void> {
    return this.session.close();
  }

  destroy(): void {
    this.session.destroy();
  }

  /** Sends unanim's own statements as one text, behind BEGIN if that is still due. An error skips the rest. */
  async #send(branch: Branch, statements: readonly string[]): Promise<Trip> {
    this.session.checkReady();
    branch.steering = true;
    const trip = await this.session.send([...branch.takeBegin(), ...statements].join('; '));
    branch.steering = false;
    return trip;
  }

  async #steer(branch: Branch, statements: readonly string[]): Promise<void> {
    const { error } = await this.#send(branch, statements);
    if (error) throw error;
  }

  async #sendDecision(branch: Branch, { table, row }: { table: string; row: DecisionRow }): Promise<Trip> {
    const sql = decisionInsert(table);
    const before = [...branch.takeBegin(), ...(branch.mayHaveChangedRole ? restoreRole : nothing)];
    const values = [row.id, String(row.format), row.verdict, String(row.revision), row.detail];
    const statement = this.#cache.get(sql);
    branch.steering = true;
    const close = this.#cache.takeUnclosed();
    const trip = await this.session.send(sql, { before, values, statement, after: 'COMMIT', close });
    if (statement && trip.bound > before.length) statement.parsed = true;
    else this.#cache.evict(sql);
    return trip;
  }

  async #startOver(branch: Branch): Promise<void> {
    await this.#steer(branch, ['ROLLBACK']);
    branch.begun = false;
  }

  #noteStale(error: Error): void {
    const code = codeOf(error);
    if (code === '26000') this.#cache.clear();
    else if (code === '0A000') this.#cache.schemaChanged();
    else return;
    // As in a serialization failure, the transaction lost to a change made beside it, and a new try will pass.
    knowAs(error, 'serialization');
  }

  /** Leaves the session idle or broken. */
  #abandon(): Promise<void> {
    return this.rollback().catch(() => {});
  }

  async #refuseToEnd(action: string): Promise<Error> {
    const error = refusal(action, this.state);
    if (this.#branch && !this.#branch.ended) await this.#abandon();
    return error;
  }

  #checkUsable(action: string): void {
    this.session.checkReady();
    // The statement would commit by itself.
    if (this.#branch && (this.#branch.ended || this.#branch.state === 'undone')) throw refusal(action, this.state);
  }
}
