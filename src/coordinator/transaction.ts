// The life of one transaction: its states, its hooks and its deadline. The commit itself is in protocol.ts.
import type { Isolation } from '../config/isolation.js';
import {
  type BranchResult,
  HeuristicError,
  messageOf,
  OutcomeUnknownError,
  RolledBackError,
  TransactionStateError,
} from '../errors.js';
import type { BeginOptions, ManualTransaction, Outcome, Transaction, TransactionStatus } from './api.js';
import type { Branch, Doom } from './branch.js';
import { sleep, type Timer } from './clock.js';
import type { Coordinator } from './coordinator.js';
import { Hooks } from './hooks.js';
import { type Completing, type Ending, Protocol } from './protocol.js';
import { checkResource, type OnePhaseResource, type Resource, ResourceBranch } from './resource.js';
import { Scope } from './scope.js';
import type { Superior } from './services.js';
import { formatXid, maxBranches, resourceTag } from './xid.js';

export interface Origin {
  /** Whether its user calls `commit` and `rollback`. */
  readonly manual?: boolean;
  /** The suspended transaction that waits for this one. */
  readonly parent?: RunningTransaction | undefined;
  readonly superior?: Superior | undefined;
  /** When its first try began, so that a retry does not lose every deadlock anew. */
  readonly firstTriedAt?: number | undefined;
}

export class RunningTransaction implements ManualTransaction, Completing {
  readonly id: string;
  readonly name: string | undefined;
  readonly isolation: Isolation | undefined;
  readonly readOnly: boolean;
  readonly origin: Origin;
  readonly startedAt: number;
  readonly timeoutMs: number;
  readonly branches: Branch[] = [];
  readonly root: Scope = new Scope(this);
  doom: Doom | undefined;
  /** A deadlock or a serialization failure hit it, so another try may succeed. */
  conflicted = false;
  /** Told when something other than its user has ended it. */
  onAborted: ((error: unknown) => void) | undefined;
  readonly #coordinator: Coordinator;
  readonly #reaper: Timer;
  #status: TransactionStatus = 'active';
  #stage: 'working' | 'draining' | 'hooks' = 'working';
  #commitCalled = false;
  #ending: Promise<Error | undefined> | undefined;
  #error: RolledBackError | undefined;
  #escaped: string | undefined;
  #controller: AbortController | undefined;
  #unlisten: (() => void) | undefined;
  #hooks: Hooks | undefined;
  #joined: Set<Promise<unknown>> | undefined;

  constructor(coordinator: Coordinator, id: string, options: BeginOptions, origin: Origin) {
    this.#coordinator = coordinator;
    this.id = id;
    this.name = options.name;
    this.isolation = options.isolation;
    this.readOnly = options.readOnly ?? false;
    this.origin = origin;
    this.startedAt = coordinator.clock.now();
    this.timeoutMs = options.timeoutMs ?? coordinator.timeoutMs;
    this.#reaper = coordinator.clock.after(this.timeoutMs, () =>
      this.abort({ reason: 'timeout', why: `It ran past its limit of ${Math.round(this.timeoutMs)} ms` }),
    );
    const { signal } = options;
    if (signal) {
      const onAbort = () => this.abort({ reason: 'aborted', why: 'Its signal was aborted', cause: signal.reason });
      signal.addEventListener('abort', onAbort);
      this.#unlisten = () => signal.removeEventListener('abort', onAbort);
    }
  }

  get status(): TransactionStatus {
    return this.#status;
  }

  get superior(): Superior | undefined {
    return this.origin.superior;
  }

  get isOpen(): boolean {
    return this.#status === 'active' || this.#status === 'markedRollback';
  }

  /** Made on demand, since few transactions need one. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#status === 'rollingBack' || this.#status === 'rolledBack') this.#controller.abort(this.error);
    return this.#controller.signal;
  }

  /** For a transaction that is doomed. */
  get error(): RolledBackError {
    const { reason, why, cause } = this.doom as Doom;
    this.#error ??= new RolledBackError(this.id, reason, why, cause);
    return this.#error;
  }

  setRollbackOnly(cause?: unknown): void {
    if (this.doom) return;
    this.admit('mark the transaction rollback-only');
    this.markRollback({ reason: 'rollbackOnly', why: 'It was marked rollback-only', cause });
  }

  beforeCompletion(hook: () => unknown): void {
    this.#addHook('beforeCompletion', hook);
  }

  afterCompletion(hook: (outcome: Outcome) => unknown): void {
    this.#addHook('afterCompletion', hook);
  }

  afterCommit(hook: () => unknown): void {
    this.#addHook('afterCommit', hook);
  }

  enlist(resource: Resource | OnePhaseResource): string {
    checkResource(resource);
    const scope = this.#callerScope.admit(`enlist ${JSON.stringify(resource.name)}`);
    this.#coordinator.register(resource, this.id);
    scope.entangle(`resource ${JSON.stringify(resource.name)} has no savepoints`);
    const known = this.branches.find((branch) => branch instanceof ResourceBranch && branch.name === resource.name);
    const xid = formatXid(this.id, this.branches.length, resourceTag(resource.name));
    return (known ?? this.add(new ResourceBranch(resource, xid, this.#coordinator))).xid;
  }

  async run<T>(fn: (tx: Transaction) => T | Promise<T>): Promise<T> {
    this.admit('run work in the transaction');
    try {
      return await this.#coordinator.within(this.root, fn);
    } catch (cause) {
      this.markRollback({ reason: 'rollbackOnly', why: 'An error left tx.run()', cause });
      throw cause;
    }
  }

  async commit(): Promise<void> {
    this.#requireManual('commit');
    if (this.#commitCalled) throw new TransactionStateError('commit', this.#status, 'commit() was called already.');
    await this.complete();
  }

  async rollback(): Promise<void> {
    this.#requireManual('roll back');
    if (!this.isOpen && !this.doom) throw this.#tooLate('roll back');
    const error = await this.fail({ reason: 'requested', why: 'rollback() was called' });
    if (error instanceof HeuristicError) throw error;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.isOpen && !this.#commitCalled) await this.rollback();
  }

  /** Throws unless the transaction still takes work. */
  admit(action: string): void {
    if (!this.isOpen) throw this.#tooLate(action);
    if (this.#stage !== 'draining') return;
    const why = 'the callback has returned. Await every statement inside it.';
    const cause = new TransactionStateError(action, this.#status, why);
    this.markRollback({ reason: 'statementFailed', why: 'Some of its work was not awaited', cause });
    throw cause;
  }

  add<B extends Branch>(branch: B): B {
    const action = `add ${JSON.stringify(branch.name)} to transaction ${this.id}`;
    const refuse = (why: string) => new TransactionStateError(action, this.#status, why);
    if (this.branches.length >= maxBranches) throw refuse(`a transaction has at most ${maxBranches} branches.`);
    if (!branch.canPrepare && !this.readOnly) {
      if (this.superior) throw refuse("it cannot prepare, and another service decides. Make its kind 'xa'.");
      const other = this.branches.find(({ canPrepare }) => !canPrepare);
      if (other) {
        throw refuse(
          `neither it nor ${JSON.stringify(other.name)} can prepare, and only one such can commit atomically. ` +
            "Make one of them kind 'xa', use it in a transaction of its own (propagation 'requiresNew', or " +
            "afterCommit), or make it kind 'none' if its writes need not be atomic. " +
            'A one-phase resource must be listed in the `resources` setting.',
        );
      }
    }
    this.branches.push(branch);
    return branch;
  }

  /** The commit waits for `work`, so that it never takes half of it. */
  holdCommitFor<T>(work: Promise<T>): Promise<T> {
    this.#joined ??= new Set();
    const joined = this.#joined.add(work);
    return work.finally(() => joined.delete(work));
  }

  markRollback(doom: Doom): void {
    if (!this.isOpen) return;
    this.doom ??= doom;
    this.#status = 'markedRollback';
  }

  /** The user's SQL ended a branch by itself, so a rollback can no longer be promised. */
  markEscaped(resource: string, cause: unknown): void {
    this.#escaped ??= resource;
    this.markRollback({ reason: 'statementFailed', why: 'Its own SQL ended one of its branches', cause });
  }

  /** Ends it from outside, unless the decision is being written. True if it will be rolled back. */
  abort(doom: Doom): boolean {
    if (!this.isOpen && this.#status !== 'preparing') return false;
    if (doom.reason === 'deadlock') this.conflicted = true;
    if (this.isOpen) {
      this.doom = { ...doom, cause: doom.cause ?? this.doom?.cause };
      void this.fail(doom).then(this.onAborted);
    } else {
      this.doom ??= doom;
      for (const branch of this.branches) branch.interrupt();
    }
    return true;
  }

  /** Rolls back, and gives the error that says how it ended. */
  fail(doom: Doom): Promise<Error | undefined> {
    this.doom ??= doom;
    if (!this.#ending) {
      for (const statement of this.#running()) statement.catch(() => {});
      this.#end((protocol) => protocol.rollBack(this.doom as Doom));
    }
    return this.#ending as Promise<Error | undefined>;
  }

  /** Commits if it can. */
  async complete(): Promise<void> {
    this.#commitCalled = true;
    if (this.#joined?.size || this.#hooks || this.#running().length > 0) {
      const { signal } = this;
      const aborted = new Promise((resolve) =>
        signal.aborted ? resolve(0) : signal.addEventListener('abort', resolve),
      );
      await Promise.race([this.#windUp(), aborted]);
    }
    if (this.root.child) this.markRollback({ reason: 'rollbackOnly', why: 'A nested scope was left open' });
    const doom = this.doom ?? this.branches.find((branch) => branch.failure)?.failure;
    if (!doom) this.#status = 'preparing';
    const error = await (doom ? this.fail(doom) : this.#end((protocol) => protocol.commit()));
    if (error) throw error;
  }

  advance(status: 'prepared' | 'committing' | 'rollingBack', doom?: Doom): void {
    this.#status = status;
    this.doom ??= doom;
    // Its listeners may call back in, so they must not run in the middle of a change of state.
    if (doom && this.#controller) queueMicrotask(() => this.#controller?.abort(this.error));
  }

  async #windUp(): Promise<void> {
    await this.#drain();
    this.#stage = 'hooks';
    try {
      await this.#hooks?.runBefore(this);
    } catch (cause) {
      this.markRollback({ reason: 'beforeCompletion', why: 'A beforeCompletion hook failed', cause });
    }
    await this.#drain();
  }

  async #drain(): Promise<void> {
    while (this.#joined?.size && !this.doom) await Promise.allSettled(this.#joined);
    const statements = this.#running();
    if (statements.length === 0 || this.doom) return;
    this.#stage = 'draining';
    const failed = (branch: Branch) => (cause: unknown) => {
      const why = 'A statement failed after the callback had returned';
      this.markRollback(branch.failure ?? { reason: 'statementFailed', why, cause });
    };
    await Promise.all(this.branches.flatMap((branch) => branch.running.map((one) => one.catch(failed(branch)))));
    // Whatever was chained to those statements shows itself before the next turn of the event loop.
    await sleep(this.#coordinator.clock, 0);
  }

  #running(): Promise<unknown>[] {
    return this.branches.some((branch) => branch.running.length > 0) ? this.branches.flatMap((b) => b.running) : [];
  }

  #end(how: (protocol: Protocol) => Promise<Ending>): Promise<Error | undefined> {
    const coordinator = this.#coordinator;
    this.#ending = coordinator.outside(async () => this.#conclude(await how(new Protocol(this, coordinator))));
    return this.#ending;
  }

  async #conclude({ decided, leftover, heuristic: overruled }: Ending): Promise<Error | undefined> {
    const coordinator = this.#coordinator;
    this.#reaper.cancel();
    this.#unlisten?.();
    coordinator.handOver(this);

    let heuristic = overruled ?? this.#escapedOutcomes();
    if (heuristic) await coordinator.recovery.recordHeuristic(this.id, heuristic);
    if (leftover) heuristic = (await coordinator.recovery.followUp(leftover.decision, leftover.ended)) ?? heuristic;

    let error: Error | undefined;
    if (heuristic) error = new HeuristicError(this.id, heuristic, this.doom?.cause);
    else if (decided === 'commit') error = undefined;
    else error = 'unknown' in decided ? new OutcomeUnknownError(this.id, decided.unknown, decided.cause) : this.error;
    const outcome = !error ? 'committed' : error instanceof RolledBackError ? 'rolledBack' : 'unknown';
    this.#status = outcome;
    if (this.doom?.reason === 'deadlock' || this.doom?.reason === 'serializationFailure') this.conflicted = true;

    coordinator.ended(this, outcome, heuristic !== undefined);
    await this.#hooks?.runAfter(outcome, (failure) =>
      coordinator.logger.error({ transactionId: this.id, outcome, error: messageOf(failure) }, 'A hook failed.'),
    );
    this.#hooks = undefined;
    return error;
  }

  #escapedOutcomes(): BranchResult[] | undefined {
    if (this.#escaped === undefined) return undefined;
    return this.branches.map(({ name }) => ({
      resource: name,
      outcome: name === this.#escaped ? 'unknown' : 'rolledBack',
    }));
  }

  get #callerScope(): Scope {
    const { scope } = this.#coordinator;
    return scope?.tx === this ? scope : this.root;
  }

  #addHook(kind: Parameters<Hooks['add']>[0], hook: (outcome: Outcome) => unknown): void {
    const scope = this.#callerScope.admit(`add a hook with ${kind}()`);
    this.#hooks ??= new Hooks(this.#coordinator);
    this.#hooks.add(kind, hook, scope);
  }

  #requireManual(action: string): void {
    if (this.origin.manual) return;
    const why = 'this transaction ends when its callback does. To roll it back, throw or call setRollbackOnly().';
    throw new TransactionStateError(action, this.#status, why);
  }

  #tooLate(action: string): TransactionStateError {
    const state = this.doom ? `it belongs to a transaction that is over. ${this.error.message}` : undefined;
    const why =
      state ??
      `transaction ${this.id} is ${this.#status === 'unknown' ? 'over' : this.#status}. Await all work inside the ` +
        "callback. Start later work from afterCommit, or with propagation 'requiresNew' or 'notSupported'.";
    return new TransactionStateError(action, this.#status, why, this.doom && this.error);
  }
}
