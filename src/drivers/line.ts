import { backoffMs, type Clock, type Timer, withDeadline } from '../coordinator/clock.js';
import { UnanimError } from '../errors.js';
import { detached } from '../pool/detached.js';
import type { Connection, Driver } from './driver.js';

const maxWaiting = 10_000;
const keepaliveMs = 30_000;
const goodbyeMs = 1000;

export interface LineOptions {
  readonly datasource: string;
  readonly driver: Driver;
  readonly clock: Clock;
  /** The limit for one use, waiting and connecting included. */
  readonly timeoutMs: number;
  readonly connect: (signal: AbortSignal) => Promise<Connection>;
}

/** One connection for unanim's own statements. It is outside the pool, so that a full pool cannot block recovery. */
export class Line {
  readonly driver: Driver;
  readonly #options: LineOptions;
  readonly #life = new AbortController();
  #connection: Connection | undefined;
  #tail: Promise<unknown> = Promise.resolve();
  #waiting = 0;
  #connectFailure: { readonly error: unknown } | undefined;
  #greet: ((connection: Connection) => Promise<void>) | undefined;
  #timer: Timer | undefined;

  constructor(options: LineOptions) {
    this.driver = options.driver;
    this.#options = options;
  }

  /**
   * Runs `work` when its turn comes, and never starts it after having rejected. Unless `once` is set, it runs again
   * on a new connection if an old one turns out to be unfit.
   */
  use<T>(work: (connection: Connection) => Promise<T>, once = false): Promise<T> {
    const { clock, timeoutMs, datasource } = this.#options;
    const what = `Datasource ${JSON.stringify(datasource)}`;
    if (this.#waiting >= maxWaiting) {
      return Promise.reject(new UnanimError('LIMIT', `${what} has ${maxWaiting} of unanim's own statements waiting.`));
    }
    const earlierFailure = this.#connectFailure;
    let late = false;
    let busy: Connection | undefined;
    const attempt = async (): Promise<T> => {
      this.#life.signal.throwIfAborted();
      const old = this.#connection?.broken ? undefined : this.#connection;
      // Those who queued behind a failed connect would each wait as long for the same answer.
      if (!old && this.#connectFailure && this.#connectFailure !== earlierFailure) throw this.#connectFailure.error;
      const connection = late ? undefined : (old ?? (await this.#open()));
      if (late || !connection) throw new Error('The caller has stopped waiting.');
      busy = connection;
      try {
        return await work(connection);
      } catch (error) {
        if (this.#isFit(connection, error)) throw error;
        this.#drop(connection);
        if (once || !old || late) throw error;
      } finally {
        busy = undefined;
      }
      return attempt();
    };
    this.#waiting++;
    const result = this.#tail.then(attempt).finally(() => this.#waiting--);
    this.#tail = result.catch(() => {});
    return withDeadline(clock, timeoutMs, what, result, () => {
      late = true;
      if (busy) this.#drop(busy);
    });
  }

  /** Keeps a connection open from now on, and runs `greet` on each. */
  async hold(greet: (connection: Connection) => Promise<void>): Promise<void> {
    await this.use(greet);
    this.#greet = greet;
    this.#checkIn(this.#connection?.broken === false ? keepaliveMs : 0, 0);
  }

  /** Makes the next use connect anew. */
  renew(): void {
    const old = this.#connection;
    if (old) this.#tail = this.#tail.then(() => this.#drop(old));
  }

  async close(): Promise<void> {
    const { clock, datasource } = this.#options;
    const connection = this.#connection;
    this.#life.abort(new UnanimError('CLOSED', `Datasource ${JSON.stringify(datasource)} is closed.`));
    this.#timer?.cancel();
    this.#connection = undefined;
    if (connection && this.#waiting === 0) {
      await withDeadline(clock, goodbyeMs, 'Closing', connection.close()).catch(() => {});
    }
    connection?.destroy();
  }

  async #open(): Promise<Connection> {
    this.#connection?.destroy();
    this.#connection = undefined;
    let connection: Connection | undefined;
    try {
      const opened = await detached(() => this.#options.connect(this.#life.signal));
      connection = opened;
      this.#life.signal.throwIfAborted();
      this.#connection = opened;
      opened.onBroken = () => this.#checkIn(0, 0);
      if (this.#greet) await withDeadline(this.#options.clock, this.#options.timeoutMs, 'The log', this.#greet(opened));
      this.#connectFailure = undefined;
      return opened;
    } catch (error) {
      connection?.destroy();
      this.#connection = undefined;
      this.#connectFailure = { error };
      throw error;
    }
  }

  #isFit(connection: Connection, error: unknown): boolean {
    const kind = this.driver.classify(error);
    if (kind === 'fatal' || kind === 'readOnly') return false;
    return !connection.broken && connection.server.writable && connection.state === 'idle';
  }

  #drop(connection: Connection): void {
    connection.destroy();
    if (this.#connection !== connection) return;
    this.#connection = undefined;
    this.#checkIn(0, 0);
  }

  #checkIn(ms: number, failures: number): void {
    if (!this.#greet || this.#life.signal.aborted) return;
    const { clock } = this.#options;
    const check = () =>
      this.use((connection) => connection.ping()).then(
        () => this.#checkIn(keepaliveMs, 0),
        () => this.#checkIn(backoffMs(clock, Math.min(failures, 10), 50, 2000), failures + 1),
      );
    this.#timer?.cancel();
    this.#timer = detached(() => clock.after(ms, check, true));
  }
}
