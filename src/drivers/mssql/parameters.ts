import type { Request, TYPES } from 'tedious';
import type { QueryParams } from '../driver.js';

type Types = typeof TYPES;

interface Typed {
  readonly type: Types[keyof Types];
  readonly value: unknown;
  readonly length?: number;
  readonly precision?: number;
  readonly scale?: number;
}

/** A name is written into the statement's declarations, so it must be a plain identifier. */
const namePattern = /^@?([\p{L}_][\p{L}\p{N}_]{0,126})$/u;

/** `narrow` sends ASCII text as varchar, so that comparing it with a varchar key converts nothing. */
export function addParameters(request: Request, types: Types, params: QueryParams, narrow: boolean): void {
  const entries = Array.isArray(params)
    ? Array.from(params, (value, at): [string, unknown] => [`p${at + 1}`, value])
    : Object.entries(params);
  for (const [key, given] of entries) {
    const name = namePattern.exec(key)?.[1];
    if (!name) {
      throw new TypeError(`${JSON.stringify(key)} cannot name a parameter. Use letters, digits and underscores.`);
    }
    const { type, value, ...size } = typed(types, name, given, narrow);
    request.addParameter(name, type, value, size);
  }
}

// Lengths are fixed, because the server compiles and caches a plan for each length that it sees.
function typed(types: Types, name: string, value: unknown, narrow: boolean): Typed {
  if (value === null || value === undefined) return { type: types.NVarChar, value: null, length: 4000 };
  if (typeof value === 'string') {
    const type = narrow && /^[ -~]*$/.test(value) ? types.VarChar : types.NVarChar;
    return { type, value, length: value.length <= 4000 ? 4000 : Number.POSITIVE_INFINITY };
  }
  if (typeof value === 'boolean') return { type: types.Bit, value };
  if (typeof value === 'bigint') return { type: types.BigInt, value };
  if (typeof value === 'number') {
    if (!Number.isFinite(value)) throw new TypeError(`Parameter @${name} is not a finite number.`);
    if (!Number.isSafeInteger(value)) return { type: types.Float, value };
    return { type: value === (value | 0) ? types.Int : types.BigInt, value };
  }
  if (value instanceof Date) return { type: types.DateTime2, value };
  if (value instanceof Uint8Array) {
    const bytes = Buffer.from(value.buffer, value.byteOffset, value.byteLength);
    return { type: types.VarBinary, value: bytes, length: bytes.length <= 8000 ? 8000 : Number.POSITIVE_INFINITY };
  }
  const { type } = value as { type?: { generateTypeInfo?: unknown } };
  if (typeof type?.generateTypeInfo === 'function') return value as Typed;
  throw new TypeError(
    `Parameter @${name} has no SQL Server type. Pass a string, number, bigint, boolean, Date, Buffer or null, ` +
      'or { type, value } with one of the TYPES of tedious. For JSON, pass JSON.stringify(value).',
  );
}
