// generic-pool, with the three things that its public interface lacks: a look at the idle connections, the loan of
// a chosen one, and a new one on demand. This is the only file that touches its protected members, which is why
// package.json pins its version.
import genericPool from 'generic-pool';

interface Held<T> {
  readonly obj: T;
}

/** Takes the place of generic-pool's deque. The front is the end of the array. */
class IdleList<T> {
  readonly items: Held<T>[] = [];

  get length(): number {
    return this.items.length;
  }

  unshift(held: Held<T>): void {
    this.items.push(held);
  }

  shift(): Held<T> | undefined {
    return this.items.pop();
  }

  /** Asked for by generic-pool's evictor, which runs on real timers and so stays off. */
  iterator(): undefined {
    return undefined;
  }
}

interface Extensible<T> extends genericPool.Pool<T> {
  readonly _availableObjects: IdleList<T>;
  readonly _factoryCreateOperations: Set<Promise<void>>;
  readonly _config: { max: number };
  _createResource(): void;
}

const library = genericPool as unknown as {
  Pool: new <T>(...parts: [unknown, unknown, unknown, genericPool.Factory<T>, genericPool.Options]) => Extensible<T>;
  DefaultEvictor: unknown;
  PriorityQueue: unknown;
};

/**
 * The connections of one pool: being made, idle or on loan. The last one returned is the first one lent, so that
 * the surplus stays idle and times out.
 *
 * Nobody ever waits in generic-pool's own queue. It cannot drop a waiter on a signal, and while it has one it
 * repeats a failing `create` without pause.
 */
export class Stock<T> {
  readonly #pool: Extensible<T>;
  readonly #idle: Held<T>[];

  constructor(factory: genericPool.Factory<T>, max: number) {
    this.#pool = new library.Pool(library.DefaultEvictor, IdleList, library.PriorityQueue, factory, {
      max,
      fifo: false,
    });
    this.#idle = this.#pool._availableObjects.items;
  }

  /** How many more may be made. Below 0 after the maximum was lowered. */
  get room(): number {
    return this.#pool.spareResourceCapacity;
  }

  get idleCount(): number {
    return this.#pool.available;
  }

  /** The idle one that is next in turn. */
  get next(): T | undefined {
    return this.#idle.at(-1)?.obj;
  }

  isIdle(item: T): boolean {
    return this.#idle.some((held) => held.obj === item);
  }

  /** A copy, the one idle for longest first. */
  idle(): T[] {
    return this.#idle.map((held) => held.obj);
  }

  resize(max: number): void {
    this.#pool._config.max = max;
  }

  /** Makes one, in one try. It is idle when this resolves. */
  async grow(): Promise<void> {
    this.#pool._createResource();
    await [...this.#pool._factoryCreateOperations].at(-1);
  }

  /** `item` must be idle. It is on loan when this returns. */
  take(item: T): void {
    if (this.next !== item) {
      const index = this.#idle.findIndex((held) => held.obj === item);
      this.#idle.push(...this.#idle.splice(index, 1));
    }
    void this.#pool.acquire();
  }

  putBack(item: T): void {
    void this.#pool.release(item);
  }

  /** For one that was out for a check only, and must not come to look busy by that. */
  putBackLast(item: T): void {
    this.putBack(item);
    this.#idle.unshift(...this.#idle.splice(-1));
  }

  /** Passes over one that is made but has not arrived yet. */
  remove(item: T): void {
    if (this.isIdle(item)) this.take(item);
    if (this.#pool.isBorrowedResource(item)) void this.#pool.destroy(item);
  }
}
