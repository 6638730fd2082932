// Mends the values that come out of the binary protocol differently from the text protocol.
import type { FieldPacket } from 'mysql2';

const floatType = 4;
const doubleType = 5;
const dateType = 10;
const anyDecimals = 31;

type Mend = (value: unknown) => unknown;

export function readLikeText(rows: unknown[], fields: readonly FieldPacket[], timezone: string | undefined): void {
  const byPosition = Array.isArray(rows[0]);
  for (const [at, field] of fields.entries()) {
    const mend = mendFor(field, timezone);
    // Of two columns with one name, a row object holds the last.
    if (!mend || (!byPosition && fields.findLastIndex(({ name }) => name === field.name) !== at)) continue;
    const key = byPosition ? at : field.name;
    for (const row of rows as Record<string | number, unknown>[]) row[key] = mend(row[key]);
  }
}

function mendFor({ columnType, decimals }: FieldPacket, timezone: string | undefined): Mend | undefined {
  if ((columnType === floatType || columnType === doubleType) && decimals < anyDecimals) {
    return (value) => (typeof value === 'number' ? Number(value.toFixed(decimals)) : value);
  }
  if (columnType === floatType) return sixDigits;
  if (columnType === dateType && (timezone === 'local' || timezone === 'Z')) {
    // From text, mysql2 reads 0000-00-00 as day 0 of month 0 of 1900.
    const zero = () => (timezone === 'Z' ? new Date(Date.UTC(1899, 10, 30)) : new Date(1899, 10, 30));
    return (value) => (value instanceof Date && Number.isNaN(value.getTime()) ? zero() : value);
  }
  return undefined;
}

/** As text a FLOAT has six digits. The server rounds a tie to the even digit, and JavaScript away from zero. */
function sixDigits(value: unknown): unknown {
  if (typeof value !== 'number') return value;
  const tie = /^(-?\d\.\d{4}[02468])50*(e.*)$/.exec(value.toExponential(40));
  return Number(tie ? `${tie[1]}${tie[2]}` : value.toPrecision(6));
}
