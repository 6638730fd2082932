// One logged-in tedious connection: requests as promises, and what the server says about transactions on the way.
import type { EventEmitter } from 'node:events';
import type { Connection as Native } from 'tedious';
import type { QueryParams, QueryResult } from '../driver.js';
import { classify } from './failures.js';
import type { Tedious } from './login.js';
import { addParameters } from './parameters.js';

export interface Answer<Row> extends QueryResult<Row> {
  /** A batch can fail after it has returned rows. */
  readonly error: Error | undefined;
}

type Column = { readonly metadata: { readonly colName: string }; readonly value: unknown };

export class Wire {
  readonly native: Native;
  /** How many outermost transactions the server has reported as ended, each way. */
  readonly ended = { commits: 0, rollbacks: 0 };
  /** How many errors it has sent, also to requests that are not ours. */
  errors = 0;
  broken = false;
  onBroken: ((error: unknown) => void) | undefined;
  readonly #tedious: Tedious;
  readonly #narrow: boolean;
  #parser: ReturnType<Native['createTokenStreamParser']> | undefined;

  constructor(tedious: Tedious, native: Native, service: boolean) {
    this.#tedious = tedious;
    this.native = native;
    this.#narrow = service;
    native.on('error', (error) => this.break(error));
    // On a socket error `end` comes first, and `error` brings the cause a tick later.
    native.on('end', () => process.nextTick(() => this.break(this.#closedError())));
    native.on('errorMessage', () => this.errors++);
    (native as EventEmitter).on('rollbackTransaction', () => this.ended.rollbacks++);
    this.#watchTokens();
  }

  get busy(): boolean {
    return this.native.request !== undefined;
  }

  /** Throws at once, with nothing sent, if a parameter has no type. The function that it returns sends the request. */
  request<Row>(sql: string, params?: QueryParams): () => Promise<Answer<Row>> {
    const rows: Row[] = [];
    let resultSets = 0;
    let settle: (answer: Answer<Row>) => void;
    const request = new this.#tedious.Request(sql, (error, affected) => {
      if (error && classify(error) === 'fatal') this.break(error);
      settle({ rows, rowCount: resultSets > 0 ? rows.length : (affected ?? 0), error: error ?? undefined });
    });
    if (params) addParameters(request, this.#tedious.TYPES, params, this.#narrow);
    request.on('columnMetadata', () => resultSets++);
    request.on('row', (columns: Column[]) => {
      if (resultSets === 1) rows.push(Object.fromEntries(columns.map((c) => [c.metadata.colName, c.value])) as Row);
    });
    return () =>
      new Promise((resolve) => {
        settle = resolve;
        if (this.broken) resolve({ rows, rowCount: 0, error: this.#closedError() });
        // What runs in sp_executesql loses its SETs and temporary tables when it returns.
        else if (request.parameters.length === 0) this.native.execSqlBatch(request);
        else this.native.execSql(request);
      });
  }

  /** For the driver's own statements, whose columns keep their names whatever the user's options say. */
  async run<Row>(sql: string): Promise<Row[]> {
    const { options } = this.native.config;
    const { columnNameReplacer } = options;
    options.columnNameReplacer = undefined;
    const { rows, error } = await this.request<Row>(sql)();
    options.columnNameReplacer = columnNameReplacer;
    if (error) throw error;
    return rows;
  }

  /** Closes the connection and tells the pool. */
  break(error: unknown): void {
    if (this.broken) return;
    this.broken = true;
    // Not from inside a callback of tedious: closing there would answer the same request a second time.
    queueMicrotask(() => this.#close());
    this.onBroken?.(error);
  }

  destroy(): void {
    if (this.broken) return;
    this.broken = true;
    this.#close();
  }

  #close(): void {
    // tedious would go on with an answer that has already arrived, and throw because its request is gone.
    this.#parser?.pause();
    this.#parser?.removeAllListeners('end');
    this.native.close();
  }

  #closedError(): Error {
    return new this.#tedious.ConnectionError('The connection to SQL Server is closed.', 'ECLOSE');
  }

  #watchTokens(): void {
    const { native, ended } = this;
    const createParser = native.createTokenStreamParser.bind(native);
    native.createTokenStreamParser = (message, handler) => {
      if ('attentionReceived' in handler) {
        // With XACT_ABORT on, a cancel rolls back. Should that news come with the acknowledgement, where tedious
        // expects nothing else, it would throw outside any promise.
        handler.onRollbackTransaction = () => {
          native.transactionDescriptors.length = 1;
          native.inTransaction = false;
          ended.rollbacks++;
        };
        handler.onErrorMessage = handler.onInfoMessage = handler.onDoneProc = handler.onDoneInProc = () => {};
      } else {
        // tedious has an event for a rollback, but none for a commit.
        const onCommit = handler.onCommitTransaction.bind(handler);
        handler.onCommitTransaction = (token) => {
          ended.commits++;
          onCommit(token);
        };
      }
      this.#parser = createParser(message, handler);
      if (native.closed) this.#parser.pause();
      return this.#parser;
    };
  }
}
