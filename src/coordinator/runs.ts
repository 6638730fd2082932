/** The calls of `run` that are under way in a transaction that is driven by hand. */
export class Runs {
  #all = 0;
  /** Those that were called from outside the transaction. */
  #outermost = 0;
  #onEnd: (() => void) | undefined;

  /** Gives the function to call when the run has ended. */
  start(isOutermost: boolean): () => void {
    const count = (change: number) => {
      this.#all += change;
      if (isOutermost) this.#outermost += change;
    };
    count(1);
    return () => {
      count(-1);
      this.#onEnd?.();
    };
  }

  /** What a commit has to wait for, if anything. From inside a run it cannot wait for that one. */
  others(isInsideOne: boolean): Promise<void> | undefined {
    const areDone = () => (isInsideOne ? this.#outermost <= 1 : this.#all === 0);
    if (areDone()) return undefined;
    return new Promise((resolve) => {
      this.#onEnd = () => areDone() && resolve();
    });
  }
}
