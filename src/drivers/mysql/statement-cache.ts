// Runs users' statements, as server-side prepared statements where that changes nothing but the speed.
// The reference is what mysql2's query() does: it writes each value into the text as a literal.
import type { FieldPacket, PrepareStatementInfo, QueryValues, ResultSetHeader } from 'mysql2';
import type { QueryParams, QueryResult } from '../driver.js';
import type { Mysql2 } from './dial.js';
import { errno, errnoOf } from './failures.js';
import { isPlain } from './lexer.js';
import { readLikeText } from './text-values.js';
import type { Done, Wire } from './wire.js';

type Prepared = PrepareStatementInfo & { readonly parameterCount: number; readonly columns: readonly FieldPacket[] };

const maxSqlLength = 16_384;
const missesAfterServerLimit = 100;

/** Where a placeholder does not mean what a literal means: `??`, a row limit, a position in ORDER BY or GROUP BY. */
const needsLiterals = /\?\?|\b(?:limit|offset|first|next)\s+(?:\d+\s*,\s*)?\?|\bby\s(?:[\s\S]*,)?[\s(]*\?/i;

/**
 * Refusals to prepare that the text may not meet, and that leave the transaction alone. After any other error, a
 * deadlock for one, a second try might autocommit.
 */
const refusals = new Set([1054, 1055, 1056, 1060, 1064, 1210, 1267, 1270, 1271, 1295, 1390, 3065, 4078, 4079]);
/** The server ran nothing, because it has lost the statement or could not prepare it anew. */
const staleStatement = new Set([1243, 1615]);

export class StatementCache {
  readonly #wire: Wire;
  readonly #types: Mysql2['TypedParameter'];
  readonly #size: number;
  /** The least recently used comes first. `null` marks SQL that goes as text. */
  readonly #entries = new Map<string, Prepared | null>();
  #newest: string | undefined;
  #missesToSkip = 0;

  constructor(wire: Wire, mysql2: Mysql2, size: number) {
    const { typeCast, queryFormat, nestTables } = wire.native.config;
    this.#wire = wire;
    this.#types = mysql2.TypedParameter;
    // These options work on the text of statements or of values, which the binary protocol does not have.
    this.#size = typeCast !== true || queryFormat || nestTables ? 0 : size;
  }

  run<Row>(sql: string, params: QueryParams | undefined): Promise<QueryResult<Row>> {
    if (this.#size === 0 || !Array.isArray(params) || params.length === 0) return this.#asText(sql, params);
    const entry = this.#entries.get(sql);
    if (entry !== undefined && sql !== this.#newest) {
      this.#entries.delete(sql);
      this.#remember(sql, entry);
    }
    const values = entry === null ? undefined : this.#bind(sql, params);
    if (!values) return this.#asText(sql, params);
    return entry ? this.#execute(entry, sql, params, values) : this.#prepareAndExecute(sql, params, values);
  }

  /** A prepared statement keeps the database, sql_mode and character set that it was prepared under. */
  noteSessionChange(sql: string): void {
    if (this.#entries.size === 0 || !/\b(?:use|sql_mode|names|charset)\b|\b(?:character|collation)[\s_]/i.test(sql)) {
      return;
    }
    for (const key of [...this.#entries.keys()]) this.#evict(key);
  }

  async #prepareAndExecute<Row>(sql: string, params: QueryParams, values: unknown[]): Promise<QueryResult<Row>> {
    if (sql.length > maxSqlLength || !isPlain(sql) || this.#missesToSkip-- > 0) return this.#asText(sql, params);
    this.#missesToSkip = 0;
    const [oldest] = this.#entries.keys();
    if (oldest !== undefined && this.#entries.size >= this.#size) this.#evict(oldest);
    let entry: Prepared | null = null;
    try {
      if (!needsLiterals.test(sql)) {
        entry = await this.#wire.call<Prepared>((done) =>
          this.#wire.native.prepare(sql, (error, statement) => done(error, statement as Prepared)),
        );
      }
    } catch (error) {
      if (errnoOf(error) === errno.tooManyStatements) this.#missesToSkip = missesAfterServerLimit;
      else if (!refusals.has(errnoOf(error))) throw error;
      if (this.#missesToSkip > 0) return this.#asText(sql, params);
    }
    // A column without an alias is named for its text, which then includes the value.
    if (entry?.columns.some((column) => column.name.includes('?'))) {
      entry.close();
      entry = null;
    }
    this.#remember(sql, entry);
    return entry ? this.#execute(entry, sql, params, values) : this.#asText(sql, params);
  }

  #execute<Row>(entry: Prepared, sql: string, params: QueryParams, values: unknown[]): Promise<QueryResult<Row>> {
    if (entry.parameterCount !== values.length) return this.#asText(sql, params);
    return this.#wire.call((done) =>
      entry.execute(values, (error, result, fields) => {
        if (error && staleStatement.has(errnoOf(error))) {
          this.#evict(sql);
          this.#asText<Row>(sql, params).then((again) => done(null, again), done);
          return;
        }
        if (!error && fields) readLikeText(result as unknown[], fields, this.#wire.native.config.timezone);
        answer(done, sql, error, result, fields);
      }),
    );
  }

  #asText<Row>(sql: string, params: QueryParams | undefined): Promise<QueryResult<Row>> {
    return this.#wire.call((done) =>
      this.#wire.native.query(sql, params as QueryValues, (error, result, fields) =>
        answer(done, sql, error, result, fields),
      ),
    );
  }

  /** Gives each value the type that its literal would have, or gives up. */
  #bind(sql: string, params: readonly unknown[]): unknown[] | undefined {
    const values = new Array<unknown>(params.length);
    for (let at = 0; at < params.length; at++) {
      const value = this.#bindOne(sql, params[at]);
      if (value === undefined) return undefined;
      values[at] = value;
    }
    return values;
  }

  #bindOne(sql: string, value: unknown): unknown {
    const types = this.#types;
    switch (typeof value) {
      case 'string':
        return value;
      case 'number':
        // mysql2 would send a DOUBLE, and so turn exact arithmetic on DECIMAL and BIGINT columns into inexact.
        if (Number.isSafeInteger(value)) return Math.abs(value) < 1e9 ? types.LONG(value) : types.LONGLONG(value);
        return /^-?\d+\.\d+$/.test(String(value)) ? types.NEWDECIMAL(String(value)) : undefined;
      case 'bigint':
        if (value > -1e9 && value < 1e9) return types.LONG(value);
        return BigInt.asIntN(64, value) === value ? types.LONGLONG(value) : undefined;
      case 'boolean':
        // JSON functions tell TRUE from 1.
        return /json/i.test(sql) ? undefined : types.LONG(value ? 1 : 0);
      default:
        if (value === null || Buffer.isBuffer(value)) return value;
        if (value instanceof Date && !Number.isNaN(value.getTime()))
          return this.#wire.native.escape(value).slice(1, -1);
        return undefined;
    }
  }

  #remember(sql: string, entry: Prepared | null): void {
    this.#entries.set(sql, entry);
    this.#newest = sql;
  }

  #evict(sql: string): void {
    if (!this.#wire.broken) this.#entries.get(sql)?.close();
    this.#entries.delete(sql);
  }
}

function answer<Row>(
  done: Done<QueryResult<Row>>,
  sql: string,
  error: Error | null,
  result: unknown,
  fields: readonly unknown[] | undefined,
): void {
  if (error) {
    // mysql2 puts the text with the values in it there, and errors get logged.
    if ('sql' in error) error.sql = sql;
    done(error);
    return;
  }
  // CALL answers with a list of result sets and then an OK.
  const first = Array.isArray(fields?.[0]) ? (result as unknown[])[0] : result;
  if (Array.isArray(first)) {
    done(null, { rows: first as Row[], rowCount: first.length });
    return;
  }
  const { affectedRows, insertId } = first as ResultSetHeader;
  const rowCount = Number(affectedRows);
  done(null, Number(insertId) === 0 ? { rows: [], rowCount } : { rows: [], rowCount, insertId });
}
