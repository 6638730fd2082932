// Users' own resources: the public contract, and how one takes part in a commit and in recovery.
import { type BranchOutcome, ConfigError } from '../errors.js';
import type { Branch } from './branch.js';
import { type Clock, withDeadline } from './clock.js';
import { type LoggedBranch, NotWritten, type Verdict } from './decision-log.js';
import type { Finish, Recoverable } from './recoverable.js';

// biome-ignore lint/suspicious/noConfusingVoidType: a method that returns nothing must fit
type Answer<T> = T | void | Promise<T | void>;

/**
 * Anything that can commit in two phases. Each method gets the xid that `tx.enlist` returned.
 * `commit` and `rollback` may be called again, from another process, and for an xid that is unknown: that is no error.
 */
export interface Resource {
  /** Stored in the log, so it must stay the same across restarts. */
  readonly name: string;
  /** Makes the work durable without showing it. Throw to veto. After `'readOnly'` nothing more is called. */
  prepare(xid: string): Answer<'readOnly' | 'prepared'>;
  /** Throw to be called again later. Return an outcome only if the work ended some other way than asked. */
  commit(xid: string): Answer<BranchOutcome>;
  /** As `commit`. Also called for work that was never prepared. */
  rollback(xid: string): Answer<BranchOutcome>;
  /** The xids that are prepared and not finished. */
  recover(): readonly string[] | Promise<readonly string[]>;
  /** Drops the resource's own record of a heuristic outcome. */
  forget?(xid: string): Answer<undefined>;
}

/** A last resource that cannot prepare. A crash around its commit leaves the transaction to an operator. */
export interface OnePhaseResource {
  readonly name: string;
  /** Accepts that crash window. */
  readonly unlogged: true;
  /** Return `'rolledBack'` if it certainly did not commit. A throw leaves the outcome unknown. */
  commit(xid: string): Answer<'committed' | 'rolledBack'>;
  rollback(xid: string): unknown;
}

export function isTwoPhase(resource: Resource | OnePhaseResource): resource is Resource {
  return typeof (resource as Resource).prepare === 'function';
}

export function checkResource(value: unknown): asserts value is Resource | OnePhaseResource {
  const resource = (value ?? {}) as Record<string, unknown>;
  if (typeof resource.name !== 'string' || resource.name.length === 0 || resource.name.length > 200) {
    throw new ConfigError(
      'A resource has no usable name.',
      'Give it a `name` of 1 to 200 characters that never changes.',
    );
  }
  const onePhase = resource.unlogged === true && resource.prepare === undefined;
  const needed = onePhase ? ['commit', 'rollback'] : ['prepare', 'commit', 'rollback', 'recover'];
  const missing = needed.filter((method) => typeof resource[method] !== 'function');
  if (missing.length > 0) {
    throw new ConfigError(
      `Resource ${JSON.stringify(resource.name)} lacks ${missing.join(' and ')}.`,
      'Give it prepare, commit, rollback and recover. One that cannot prepare needs commit, rollback and ' +
        '`unlogged: true`, which accepts that a crash around its commit is left to an operator.',
    );
  }
}

export interface Steps {
  readonly clock: Clock;
  readonly stepTimeoutMs: number;
}

function call<T>(steps: Steps, resource: { name: string }, work: () => T | Promise<T>): Promise<T> {
  const what = `Resource ${JSON.stringify(resource.name)}`;
  // Not at once: the user's code may call back in, which must not happen in the middle of a change of state.
  return withDeadline(steps.clock, steps.stepTimeoutMs, what, Promise.resolve().then(work));
}

const outcomes: readonly unknown[] = ['committed', 'rolledBack', 'mixed', 'unknown'];

async function finish(steps: Steps, resource: Resource, xid: string, verdict: Verdict): Promise<Finish> {
  const answer = await call(steps, resource, () => resource[verdict === 'commit' ? 'commit' : 'rollback'](xid));
  if (outcomes.includes(answer)) return answer as BranchOutcome;
  return verdict === 'commit' ? 'committed' : 'rolledBack';
}

export function recoverableOf(resource: Resource, steps: Steps): Recoverable {
  return {
    name: resource.name,
    async scan() {
      const xids: unknown = await call(steps, resource, () => resource.recover());
      // Reading a wrong answer as "nothing is prepared" would drop decisions that are still needed.
      if (!Array.isArray(xids) || xids.some((xid) => typeof xid !== 'string')) {
        throw new TypeError(`recover() of resource ${JSON.stringify(resource.name)} must return an array of xids.`);
      }
      return { server: undefined, prepared: xids.map((xid: string) => ({ xid })) };
    },
    finish: (branch, verdict) => finish(steps, resource, branch.xid, verdict),
    forget: async (xid) => void (await call(steps, resource, () => resource.forget?.(xid))),
  };
}

export class ResourceBranch implements Branch {
  readonly name: string;
  readonly xid: string;
  readonly canPrepare: boolean;
  readonly commitsAlone: boolean;
  readonly carriesDecision = false;
  readonly failure = undefined;
  readonly running = [];
  readonly #resource: Resource | OnePhaseResource;
  readonly #steps: Steps;
  #finished = false;
  #stopWaiting: ((error: Error) => void) | undefined;

  constructor(resource: Resource | OnePhaseResource, xid: string, steps: Steps) {
    this.name = resource.name;
    this.xid = xid;
    this.canPrepare = isTwoPhase(resource);
    this.commitsAlone = !this.canPrepare;
    this.#resource = resource;
    this.#steps = steps;
  }

  /** By identity: another object of the same name has work of its own to prepare. */
  isOf(resource: object): boolean {
    return this.#resource === resource;
  }

  mayHaveWritten(): boolean {
    return true;
  }

  home(): never {
    throw new TypeError('A resource holds no decision table.');
  }

  async prepare(): Promise<LoggedBranch | undefined> {
    const vote = await new Promise((resolve, reject) => {
      this.#stopWaiting = reject;
      call(this.#steps, this, () => (this.#resource as Resource).prepare(this.xid)).then(resolve, reject);
    });
    if (vote === undefined || vote === 'prepared') return { resource: this.name, xid: this.xid };
    // Such as `false`, which was surely not meant as a yes.
    if (vote !== 'readOnly') throw new TypeError("prepare() must return nothing, 'prepared' or 'readOnly', or throw.");
    this.#finished = true;
    return undefined;
  }

  async commitAlone(): Promise<void> {
    this.#finished = true;
    const answer: unknown = await call(this.#steps, this, () => this.#resource.commit(this.xid));
    if (answer === 'rolledBack') throw new NotWritten('its commit() answered that it rolled back');
    // Such as `false` or 'unknown'. Taking it for a yes would commit the other branches.
    if (answer === false || answer === 'mixed' || answer === 'unknown') {
      throw new TypeError(
        `commit() answered ${answer}. It must return nothing, 'committed' or 'rolledBack', or throw.`,
      );
    }
  }

  finish(verdict: Verdict): Promise<Finish> {
    return finish(this.#steps, this.#resource as Resource, this.xid, verdict);
  }

  async rollback(): Promise<boolean> {
    if (this.#finished) return true;
    this.#finished = true;
    return call(this.#steps, this, () => this.#resource.rollback(this.xid)).then(
      () => true,
      () => false,
    );
  }

  interrupt(): void {
    this.#stopWaiting?.(new Error('prepare() was still running'));
  }

  abandon(): void {}

  reasonFor(): undefined {
    return undefined;
  }
}
