// One round trip, in the form of pg's custom queries. pg's own Query cannot put several statements under one Sync.
import type { Duplex } from 'node:stream';
import type { Statement } from './statement-cache.js';

export type Row = Record<string, unknown>;
export type Value = string | Buffer | null;
type Parser = (value: string | Buffer) => unknown;

/** The part of pg's connection object that writes protocol messages. */
export interface Wire {
  readonly stream: Duplex;
  query(text: string): void;
  parse(message: { name: string; text: string }): void;
  bind(message: { statement: string; values: readonly Value[] | undefined; binary: boolean }): void;
  describe(message: { type: 'P' }): void;
  execute(): void;
  close(message: { type: 'S'; name: string }): void;
  sync(): void;
  sendCopyFail(reason: string): void;
}

interface Field {
  readonly name: string;
  readonly dataTypeID: number;
  readonly format: string;
}

export interface Shape {
  readonly fields: readonly Field[];
  readonly emptyRow: Row;
}

export interface ResultFormat {
  readonly binary: boolean;
  getTypeParser(oid: number, format: string): Parser;
}

/** A statement in the extended protocol, with control statements before and after it. */
export interface Batch {
  readonly before: readonly string[];
  readonly values: readonly Value[] | undefined;
  readonly statement: Statement | undefined;
  readonly after: string | undefined;
  readonly close: readonly string[] | undefined;
}

const portal = { type: 'P' } as const;
const fixedShape = /^(?:SELECT|INSERT|UPDATE|DELETE|MERGE) /;

export class Trip {
  readonly text: string;
  readonly #batch: Batch | undefined;
  readonly #format: ResultFormat;
  readonly #done: (trip: Trip) => void;
  #shape: Shape | undefined;
  #parsers: Parser[] | undefined;
  #arriving: Row[] | undefined;

  /** The first error, from the server or the socket. */
  error: Error | undefined;
  /** What a type parser threw. The statement itself went through. */
  parserFailure: { readonly thrown: unknown } | undefined;
  /** Whether the server came back for more. A FATAL error is told by this, as its severity may be translated. */
  answered = false;
  /** How many statements were bound, and how many ran to their end. */
  bound = 0;
  completed = 0;
  /** Of the last statement that completed. */
  tag = '';
  rows: Row[] | undefined;
  /** Of any statement. */
  lastRow: Row | undefined;

  constructor(text: string, batch: Batch | undefined, format: ResultFormat, done: (trip: Trip) => void) {
    this.text = text;
    this.#batch = batch;
    this.#format = format;
    this.#done = done;
  }

  submit(wire: Wire): void {
    const batch = this.#batch;
    if (batch === undefined) {
      wire.query(this.text);
      return;
    }
    const { statement } = batch;
    const name = statement?.name ?? '';
    wire.stream.cork();
    if (batch.close) for (const old of batch.close) wire.close({ type: 'S', name: old });
    for (const text of batch.before) sendControl(wire, text);
    if (!statement?.parsed) wire.parse({ name, text: this.text });
    wire.bind({ statement: name, values: batch.values, binary: this.#format.binary });
    if (statement?.shape === undefined) wire.describe(portal);
    else this.#shape = statement.shape ?? undefined;
    wire.execute();
    if (batch.after) sendControl(wire, batch.after);
    // After an error the server skips everything up to the Sync, so nothing runs behind a statement that failed.
    wire.sync();
    wire.stream.uncork();
  }

  handleRowDescription({ fields }: { fields: Field[] }): void {
    this.#shape = { fields, emptyRow: Object.fromEntries(fields.map((field) => [field.name, null])) };
    this.#parsers = undefined;
  }

  handleDataRow({ fields: values }: { fields: (string | null)[] }): void {
    if (this.parserFailure) return;
    try {
      const { fields, emptyRow } = this.#shape as Shape;
      // Looked up for each result, because the user may set a parser at any time.
      this.#parsers ??= fields.map((field) => this.#format.getTypeParser(field.dataTypeID, field.format));
      const row = { ...emptyRow };
      for (let i = 0; i < values.length; i++) {
        const value = values[i] as string | null;
        const field = fields[i] as Field;
        row[field.name] =
          value === null ? null : (this.#parsers[i] as Parser)(field.format === 'binary' ? Buffer.from(value) : value);
      }
      this.lastRow = row;
      if (this.#arriving) this.#arriving.push(row);
      else this.#arriving = [row];
    } catch (thrown) {
      this.parserFailure = { thrown };
    }
  }

  handleCommandComplete({ text }: { text: string }): void {
    const statement = this.#batch?.statement;
    if (statement && statement.shape === undefined && fixedShape.test(text)) statement.shape = this.#shape ?? null;
    this.completed++;
    this.tag = text;
    this.rows = this.#arriving;
    this.#arriving = undefined;
  }

  handleCopyInResponse(wire: Wire): void {
    wire.sendCopyFail('No source stream defined');
    // The server ignored the first Sync while it was copying.
    if (this.#batch) wire.sync();
  }

  handleError(error: Error): void {
    this.error ??= error;
  }

  end(): void {
    this.#done(this);
  }

  // The session ends the trip: pg forgets a query at its first error and would not pass ReadyForQuery on.
  handleReadyForQuery(): void {}
  handleEmptyQuery(): void {}
  handlePortalSuspended(): void {}
  handleCopyData(): void {}
}

function sendControl(wire: Wire, text: string): void {
  wire.parse({ name: '', text });
  wire.bind({ statement: '', values: undefined, binary: false });
  wire.execute();
}

/** The number that ends a tag such as `UPDATE 3`. */
export function countIn(tag: string): number | undefined {
  const count = Number.parseInt(tag.slice(tag.lastIndexOf(' ') + 1), 10);
  return Number.isNaN(count) ? undefined : count;
}

const asText: Parser = (value) => value;
const plainParsers: Readonly<Record<number, Parser>> = {
  16: (value) => value === 't',
  21: Number,
  23: Number,
  26: Number,
  114: (value) => JSON.parse(value as string),
  700: Number,
  701: Number,
};

/** For unanim's own statements, whatever parsers the application has given pg. */
export const plainFormat: ResultFormat = { binary: false, getTypeParser: (oid) => plainParsers[oid] ?? asText };
