import { UnanimError } from '../errors.js';
import type { Outcome } from './api.js';
import type { Coordinator } from './coordinator.js';
import type { Scope } from './scope.js';
import type { RunningTransaction } from './transaction.js';

type Kind = 'beforeCompletion' | 'afterCompletion' | 'afterCommit';

/** Also ends a hook that keeps adding itself. */
const maxHooks = 100_000;

/** The hooks of one transaction. They run one by one, in the order they were added. */
export class Hooks {
  readonly #coordinator: Coordinator;
  readonly #hooks: { kind: Kind; run: (outcome?: Outcome) => unknown; scope: Scope }[] = [];

  constructor(coordinator: Coordinator) {
    this.#coordinator = coordinator;
  }

  add(kind: Kind, hook: (outcome: Outcome) => unknown, scope: Scope): void {
    if (typeof hook !== 'function') throw new TypeError(`${kind}() takes a function.`);
    if (this.#hooks.length >= maxHooks) {
      throw new UnanimError('LIMIT', `A transaction takes at most ${maxHooks} hooks. Let one hook do several things.`);
    }
    this.#hooks.push({ kind, run: hook as () => unknown, scope });
  }

  /** Includes those that the hooks themselves add. */
  async runBefore(tx: RunningTransaction): Promise<void> {
    for (const { kind, run, scope } of this.#hooks) {
      if (tx.doom) return;
      if (kind === 'beforeCompletion' && !scope.wasUndone) await this.#coordinator.within(tx.root, () => run());
    }
  }

  async runAfter(outcome: Outcome, onFailure: (error: unknown) => void): Promise<void> {
    for (const { kind, run, scope } of this.#hooks) {
      // The work that a hook speaks of is gone if its nested scope was undone.
      const own = scope.wasUndone && outcome === 'committed' ? 'rolledBack' : outcome;
      try {
        if (kind === 'afterCompletion') await run(own);
        else if (kind === 'afterCommit' && own === 'committed') await run();
      } catch (error) {
        onFailure(error);
      }
    }
  }
}
