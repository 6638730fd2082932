// Simulated time and chance. One event runs at a time, and the promises that it settles run before the next.

const eventsPerTurn = 512;

/** The sfc32 generator. */
export class Chance {
  #a = 0x9e3779b9;
  #b = 0x243f6a88;
  #c;
  #d = 1;

  constructor(seed) {
    this.#c = seed | 0;
    for (let n = 0; n < 16; n++) this.next();
  }

  next() {
    const sum = (this.#a + this.#b + this.#d) | 0;
    this.#d = (this.#d + 1) | 0;
    this.#a = this.#b ^ (this.#b >>> 9);
    this.#b = (this.#c + (this.#c << 3)) | 0;
    this.#c = (((this.#c << 21) | (this.#c >>> 11)) + sum) | 0;
    return (sum >>> 0) / 2 ** 32;
  }

  is(probability) {
    return this.next() < probability;
  }

  below(limit) {
    return Math.floor(this.next() * limit);
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  /** Each order of magnitude between the two is as likely as any other. */
  spread(least, most) {
    return least * (most / least) ** this.next();
  }

  shuffled(items) {
    const result = [...items];
    for (let at = result.length - 1; at > 0; at--) {
      const other = this.below(at + 1);
      [result[at], result[other]] = [result[other], result[at]];
    }
    return result;
  }
}

const isBefore = (a, b) => a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);

export class Scheduler {
  now = 0;
  events = 0;
  #heap = [];
  #order = 0;
  #stopped = false;

  at(atMs, run) {
    const event = { atMs, order: this.#order++, run };
    const heap = this.#heap;
    let index = heap.length;
    while (index > 0 && isBefore(event, heap[(index - 1) >> 1])) {
      heap[index] = heap[(index - 1) >> 1];
      index = (index - 1) >> 1;
    }
    heap[index] = event;
    return event;
  }

  /** Clearing `run` of the result cancels it. */
  after(ms, run) {
    return this.at(this.now + ms, run);
  }

  sleep(ms) {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  stop() {
    this.#stopped = true;
  }

  /** Resolves with why it ended: `'stopped'`, `'idle'` or `'exhausted'`. */
  run(maxEvents) {
    return new Promise((resolve, reject) => {
      let queued = 0;
      let over = false;
      const step = () => {
        if (over) return;
        const event = this.#stopped || this.events >= maxEvents ? undefined : this.#take();
        if (!event) {
          over = true;
          return resolve(this.#stopped ? 'stopped' : this.events >= maxEvents ? 'exhausted' : 'idle');
        }
        this.now = event.atMs;
        this.events++;
        try {
          event.run();
        } catch (error) {
          over = true;
          return reject(error);
        }
        if (--queued === 0) refill();
      };
      // Node.js empties the microtask queue between immediates, so a batch of them costs one turn of its loop.
      const refill = () => {
        for (; queued < eventsPerTurn; queued++) setImmediate(step);
      };
      refill();
    });
  }

  #take() {
    const heap = this.#heap;
    while (heap.length > 0) {
      const first = heap[0];
      const last = heap.pop();
      if (heap.length > 0) {
        let index = 0;
        for (let child = 1; child < heap.length; child = 2 * index + 1) {
          if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
          if (!isBefore(heap[child], last)) break;
          heap[index] = heap[child];
          index = child;
        }
        heap[index] = last;
      }
      if (first.run) return first;
    }
    return undefined;
  }
}
