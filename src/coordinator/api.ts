// What users see of a transaction.
import type { Isolation } from '../config/isolation.js';
import type { OnePhaseResource, Resource } from './resource.js';

export type TransactionStatus =
  | 'active'
  | 'markedRollback'
  | 'preparing'
  | 'prepared'
  | 'committing'
  | 'committed'
  | 'rollingBack'
  | 'rolledBack'
  | 'unknown';

/** `'unknown'` goes with an `OutcomeUnknownError` or a `HeuristicError`. */
export type Outcome = 'committed' | 'rolledBack' | 'unknown';

export type Propagation = 'required' | 'requiresNew' | 'nested' | 'mandatory' | 'supports' | 'notSupported' | 'never';

export interface BeginOptions {
  /** The life of the transaction. Default: the manager's `timeoutMs`. */
  timeoutMs?: number | undefined;
  isolation?: Isolation | undefined;
  readOnly?: boolean | undefined;
  /** For logs, traces and lists. */
  name?: string | undefined;
  /** Rolls the transaction back, unless its decision is already being written. */
  signal?: AbortSignal | undefined;
}

export interface TransactionOptions extends BeginOptions {
  /** Default: `'required'`. */
  propagation?: Propagation | undefined;
  /** How often to run the callback again after a deadlock or a serialization failure. Default: 0. */
  retries?: number | undefined;
}

export interface Transaction {
  readonly id: string;
  readonly name: string | undefined;
  readonly status: TransactionStatus;
  /** Aborts when the transaction is rolled back. Its reason is the `RolledBackError`. */
  readonly signal: AbortSignal;
  /** Makes rollback the only possible end. `cause` shows in the `RolledBackError`. */
  setRollbackOnly(cause?: unknown): void;
  /** Runs inside the transaction just before it commits. May write and enlist. Throwing vetoes the commit. */
  beforeCompletion(hook: () => unknown): void;
  /** Runs outside the transaction once it has ended. A failure is logged and changes nothing. */
  afterCompletion(hook: (outcome: Outcome) => unknown): void;
  /** Like `afterCompletion`, for a commit only. */
  afterCommit(hook: () => unknown): void;
  /** Adds a resource, once however often it is called, and returns the xid to keep its work under. */
  enlist(resource: Resource | OnePhaseResource): string;
}

/** A transaction from `tm.begin()`, driven by hand. */
export interface ManualTransaction extends Transaction, AsyncDisposable {
  /** Runs `fn` with this as the current transaction. An error from `fn` marks it rollback-only. */
  run<T>(fn: (tx: Transaction) => T | Promise<T>): Promise<T>;
  commit(): Promise<void>;
  rollback(): Promise<void>;
}
