// Sends each statement to the current transaction, or to a connection of its own.
import type { Credentials, DatasourceKind } from '../config/model.js';
import type { DatasourceSettings } from '../config/settings.js';
import type { Coordinator } from '../coordinator/coordinator.js';
import type { Scope } from '../coordinator/scope.js';
import type { RunningTransaction } from '../coordinator/transaction.js';
import type { QueryParams, QueryResult } from '../drivers/driver.js';
import { ConfigError, TransactionStateError, UnanimError } from '../errors.js';
import type { Datasource, DatasourceStats, Queryable } from './api.js';
import type { Backend } from './backend.js';
import { ConnectionBranch } from './branch.js';
import type { Work } from './context.js';
import { Lease } from './lease.js';
import { type Login, loginOf } from './pools.js';

/** What a name stands for, through changes and removal. */
export interface Slot {
  backend: Backend;
  /** Set once it is removed: the transactions that ran then, which may still use it. */
  lastUsers: ReadonlySet<RunningTransaction> | undefined;
  /** Transactions that ran when their backend was replaced. Under another kind their work might commit by itself. */
  readonly pinned: Map<RunningTransaction | undefined, Backend>;
  /** When it last gave up a backend that joined transactions, by the clock's `now()`. */
  joinedUntil: number;
  reconfigure(settings: Partial<DatasourceSettings>): Promise<void>;
}

export class PooledDatasource implements Datasource {
  readonly name: string;
  readonly #coordinator: Coordinator;
  readonly #slot: Slot;
  readonly #login: Login | undefined;

  constructor(coordinator: Coordinator, slot: Slot, login?: Login) {
    this.name = slot.backend.name;
    this.#coordinator = coordinator;
    this.#slot = slot;
    this.#login = login;
  }

  get kind(): DatasourceKind {
    return this.backend.config.kind;
  }

  get backend(): Backend {
    const { backend, pinned } = this.#slot;
    return (pinned.size > 0 && pinned.get(this.#coordinator.caller)) || backend;
  }

  get coordinator(): Coordinator {
    return this.#coordinator;
  }

  /** Where a statement that is issued now belongs. */
  get scope(): Scope | undefined {
    const { scope } = this.#coordinator;
    if (this.kind !== 'none') return scope;
    // Late work of a transaction that knew it under another kind must still be refused.
    return scope && !scope.tx.isOpen && scope.tx.startedAt <= this.#slot.joinedUntil ? scope : undefined;
  }

  query<Row>(sql: string, params?: QueryParams): Promise<QueryResult<Row>> {
    return this.execute(this.scope, sql, (connection) => connection.query<Row>(sql, params));
  }

  /** Runs `work`, which sends `sql`: in `scope`, else on `lease`, else on a connection of its own. */
  execute<T>(scope: Scope | undefined, sql: string, work: Work<T>, lease?: Lease): Promise<T> {
    try {
      if (typeof sql !== 'string') throw new TypeError('The SQL of a query must be a string.');
      if (!scope) return lease ? lease.run(work) : this.lease().runOnce(work);
      const own = scope.admit('run a statement');
      const ending = this.backend.driver.findTransactionEnd(sql);
      if (ending) {
        const why =
          "it would end the transaction on one database alone. Run it outside, or with propagation 'notSupported'.";
        throw new TransactionStateError(`run ${ending} on ${JSON.stringify(this.name)}`, own.tx.status, why);
      }
      return this.branchIn(own.tx).run(own, work);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** The caller must `end` it. */
  lease(): Lease {
    const { caller } = this.#coordinator;
    const backend = this.#backendFor(caller);
    return new Lease(backend, backend.pools.get(this.#login, false), caller);
  }

  async withConnection<T>(fn: (connection: Queryable) => T | Promise<T>): Promise<T> {
    const began = this.scope;
    const lease = began ? undefined : this.lease();
    const connection: Queryable = {
      // Work of a transaction never commits by itself, whichever connection object it goes through.
      query: <Row>(sql: string, params?: QueryParams) =>
        this.execute(this.scope ?? began, sql, (own) => own.query<Row>(sql, params), lease),
    };
    if (!lease) return fn(connection);
    let value: T;
    try {
      await lease.open();
      value = await fn(connection);
    } catch (error) {
      await lease.end();
      throw error;
    }
    if (await lease.end()) throw lease.leftOpen();
    return value;
  }

  as(credentials: Credentials): Datasource {
    if (!this.backend.config.allowMultipleUsers) {
      const problem = `Datasource ${JSON.stringify(this.name)} takes no login but its own.`;
      throw new ConfigError(problem, 'Set allowMultipleUsers: true on it.');
    }
    return new PooledDatasource(this.#coordinator, this.#slot, loginOf(credentials));
  }

  stats(): DatasourceStats {
    return this.backend.pools.stats();
  }

  async flush(): Promise<void> {
    for (const pool of this.backend.pools.all) pool.flush();
  }

  reconfigure(settings: Partial<DatasourceSettings>): Promise<void> {
    return this.#slot.reconfigure(settings);
  }

  branchOf(tx: RunningTransaction): ConnectionBranch | undefined {
    const key = this.#login?.key;
    for (const branch of tx.branches) {
      if (branch instanceof ConnectionBranch && branch.datasource === this.#slot && branch.login?.key === key)
        return branch;
    }
    return undefined;
  }

  /** Joins the transaction, if it has not yet. That takes no connection. */
  branchIn(tx: RunningTransaction): ConnectionBranch {
    const { log } = this.#coordinator;
    return this.branchOf(tx) ?? tx.add(new ConnectionBranch(tx, this.#backendFor(tx), this.#login, this.#slot, log));
  }

  #backendFor(tx: RunningTransaction | undefined): Backend {
    const { backend, lastUsers, pinned } = this.#slot;
    if (!lastUsers || (tx && lastUsers.has(tx))) return pinned.get(tx) ?? backend;
    throw new UnanimError('CLOSED', `Datasource ${JSON.stringify(this.name)} was removed. Add it again to use it.`);
  }
}
