import type { Timer } from '../../coordinator/clock.js';
import { detached } from '../../pool/detached.js';
import type { Site } from './site.js';
import { maxIdsPerDelete } from './statements.js';

const waitMs = 1000;
/** Rows beyond this are left to recovery's sweep. */
const maxQueued = 100_000;

/** Deletes this process's finished rows in batches, off the path of any commit. */
export class Deletions {
  readonly #site: Site;
  /** The revision to delete, by id. */
  readonly #queued = new Map<string, number>();
  #timer: Timer | undefined;
  #running: Promise<void> | undefined;
  #failing = false;
  #closed = false;

  constructor(site: Site) {
    this.#site = site;
  }

  has(id: string, revision: number): boolean {
    return this.#queued.get(id) === revision;
  }

  add(id: string, revision: number): void {
    if (this.#closed || this.#queued.size >= maxQueued) return;
    this.#queued.set(id, revision);
    this.#plan();
  }

  /** True if nothing is left. */
  async close(): Promise<boolean> {
    this.#closed = true;
    this.#timer?.cancel();
    await this.#running;
    while (this.#queued.size > 0 && !this.#failing) await this.#deleteSome();
    return this.#queued.size === 0;
  }

  #plan(): void {
    if (this.#running || this.#closed || this.#queued.size === 0) return;
    if (this.#queued.size >= maxIdsPerDelete && !this.#failing) this.#start();
    else this.#timer ??= detached(() => this.#site.options.clock.after(waitMs, () => this.#start(), true));
  }

  #start(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#running = this.#deleteSome().then(() => {
      this.#running = undefined;
      this.#plan();
    });
  }

  async #deleteSome(): Promise<void> {
    const [revision = 0] = this.#queued.values();
    const ids: string[] = [];
    for (const [id, at] of this.#queued) if (at === revision && ids.push(id) === maxIdsPerDelete) break;
    try {
      await this.#site.use('writer', (connection) => this.#site.sql.remove(connection, revision, ids));
      for (const id of ids) this.#queued.delete(id);
      this.#failing = false;
    } catch {
      this.#failing = true;
    }
  }
}
