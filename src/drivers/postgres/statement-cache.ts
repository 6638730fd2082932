import { randomBytes } from 'node:crypto';
import type { Shape } from './trip.js';

/** Longer text is mostly generated and seldom comes again, and its plan would hold much of the server's memory. */
const maxTextLength = 32_768;

export interface Statement {
  readonly name: string;
  /** Whether the server has it. */
  parsed: boolean;
  /** Its columns, or `null` for none. The server refuses to run it if they change, so they are asked for once. */
  shape: Shape | null | undefined;
}

/** Counts the schema changes that any connection of one datasource has noticed. */
export interface SchemaEpoch {
  value: number;
}

/** The named statements of one session, least recently used first. A name is never used twice. */
export class StatementCache {
  readonly #size: number;
  readonly #epoch: SchemaEpoch;
  readonly #prefix = `unanim_${randomBytes(6).toString('hex')}_`;
  readonly #statements = new Map<string, Statement>();
  #seenEpoch: number;
  #newest: Statement | undefined;
  #named = 0;
  #unclosed: string[] | undefined;

  constructor(size: number, epoch: SchemaEpoch) {
    this.#size = size;
    this.#epoch = epoch;
    this.#seenEpoch = epoch.value;
  }

  get(text: string): Statement | undefined {
    if (this.#size === 0 || text.length > maxTextLength) return undefined;
    if (this.#seenEpoch !== this.#epoch.value) this.clear();
    let statement = this.#statements.get(text);
    if (statement === undefined) {
      if (this.#statements.size >= this.#size) this.evict(this.#statements.keys().next().value as string);
      statement = { name: this.#prefix + (this.#named++).toString(36), parsed: false, shape: undefined };
    } else if (statement === this.#newest) {
      return statement;
    } else {
      this.#statements.delete(text);
    }
    this.#statements.set(text, statement);
    this.#newest = statement;
    return statement;
  }

  evict(text: string): void {
    const statement = this.#statements.get(text);
    if (statement === undefined) return;
    this.#statements.delete(text);
    this.#unclosed ??= [];
    this.#unclosed.push(statement.name);
  }

  clear(): void {
    this.#seenEpoch = this.#epoch.value;
    for (const text of this.#statements.keys()) this.evict(text);
  }

  /** Makes every connection of the datasource prepare anew, so that they need not each fail to find out. */
  schemaChanged(): void {
    this.#epoch.value++;
  }

  /** Acts on the tag of a statement that may have dropped named statements or changed their tables. */
  completed(tag: string): void {
    if (tag.startsWith('ALTER ')) this.schemaChanged();
    else if (tag === 'DISCARD ALL' || tag.startsWith('DEALLOCATE') || tag.startsWith('DROP ')) this.clear();
  }

  /** The evicted names, for the caller to close on the server. */
  takeUnclosed(): string[] | undefined {
    const names = this.#unclosed;
    this.#unclosed = undefined;
    return names;
  }
}
