import { UnanimError } from '../errors.js';

const maxWaiting = 100_000;

/** Lets one caller at a time use a connection, in order of arrival. */
export class Turns {
  busy = false;
  /** How many turns have ended. */
  taken = 0;
  #waiting: (() => void)[] | undefined;

  /** Throws if too many statements wait already. */
  checkRoom(): void {
    if ((this.#waiting?.length ?? 0) < maxWaiting) return;
    throw new UnanimError('LIMIT', `${maxWaiting} statements wait for one connection. Await some before sending more.`);
  }

  /** `undefined` if the turn is the caller's at once. Either way the caller must `leave`. */
  enter(): Promise<void> | undefined {
    if (this.busy) {
      return new Promise((resolve) => {
        this.#waiting ??= [];
        this.#waiting.push(resolve);
      });
    }
    this.busy = true;
    return undefined;
  }

  leave(): void {
    this.taken++;
    const next = this.#waiting?.shift();
    if (next) next();
    else this.busy = false;
  }
}
