// Between the callback's return and the commit: waits for the work that is still under way, and runs the hooks.
import type { Branch } from './branch.js';
import { type Clock, sleep } from './clock.js';
import type { Hooks } from './hooks.js';
import type { RunningTransaction } from './transaction.js';

export class WindUp {
  /** Work that comes now was not awaited, and the commit would take only half of it. */
  refusesWork = false;
  hooks: Hooks | undefined;
  readonly #tx: RunningTransaction;
  readonly #clock: Clock;
  #joined: Set<Promise<unknown>> | undefined;

  constructor(tx: RunningTransaction, clock: Clock) {
    this.#tx = tx;
    this.#clock = clock;
  }

  get isNeeded(): boolean {
    return Boolean(this.#joined?.size || this.hooks) || this.#hasStatements;
  }

  holdFor<T>(work: Promise<T>): Promise<T> {
    this.#joined ??= new Set();
    const joined = this.#joined.add(work);
    return work.finally(() => joined.delete(work));
  }

  /** Ends early if the transaction is rolled back meanwhile. */
  run(): Promise<unknown> {
    const { signal } = this.#tx;
    return new Promise((resolve, reject) => {
      if (signal.aborted) resolve(undefined);
      signal.addEventListener('abort', resolve);
      this.#steps().then(resolve, reject);
    });
  }

  get #hasStatements(): boolean {
    return this.#tx.branches.some((branch) => branch.running.length > 0);
  }

  async #steps(): Promise<void> {
    const tx = this.#tx;
    await this.#drain(false);
    // A hook would only trip over that failure, and take the blame for it.
    if (tx.branches.some((branch) => branch.failure)) return;
    this.refusesWork = false;
    try {
      await this.hooks?.runBefore(tx);
    } catch (cause) {
      tx.markRollback({ reason: 'beforeCompletion', why: 'A beforeCompletion hook failed', cause });
    }
    await this.#drain(true);
  }

  async #drain(isLast: boolean): Promise<void> {
    const tx = this.#tx;
    while (this.#joined?.size && !tx.doom) await Promise.allSettled(this.#joined);
    if (this.#hasStatements) for (const branch of tx.branches) branch.closeLeftOpen?.();
    this.refusesWork = isLast || this.#hasStatements;
    if (!this.#hasStatements || tx.doom) return;
    const failed = (branch: Branch) => (cause: unknown) => {
      const why = 'A statement failed after the callback had returned';
      tx.markRollback(branch.failure ?? { reason: 'statementFailed', why, cause });
    };
    await Promise.all(tx.branches.flatMap((branch) => branch.running.map((one) => one.catch(failed(branch)))));
    // Whatever was chained to those statements shows itself before the next turn of the event loop.
    await sleep(this.#clock, 0);
  }
}
