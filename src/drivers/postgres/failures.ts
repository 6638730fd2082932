import type { FailureKind } from '../driver.js';
import { isCertificateError } from '../tls.js';

const maxCauses = 8;

const byCode: Readonly<Record<string, FailureKind>> = {
  '40P01': 'deadlock',
  '40001': 'serialization',
  '23505': 'duplicate',
  // A CREATE TABLE IF NOT EXISTS that loses a race fails with one of these, or with 23505.
  '42P07': 'duplicate',
  '42710': 'duplicate',
  '25006': 'readOnly',
  '28000': 'login',
  '28P01': 'login',
  '3D000': 'login',
  '42501': 'denied',
  '25P03': 'fatal',
  '25P04': 'fatal',
};

// Not 08P01: the server also gives that for a wrong number of parameters, and carries on.
const fatalCode = /^(?:080..|57P0.|ECONN[A-Z]+|EPIPE|ETIMEDOUT|EHOSTUNREACH|ENETUNREACH)$/;

/** What only the session that met an error can know of it. The errors stay pg's own, so nothing is set on them. */
const known = new WeakMap<object, FailureKind | undefined>();

export function knowAs(error: unknown, kind: FailureKind | undefined): void {
  if (typeof error === 'object' && error !== null) known.set(error, kind);
}

export function codeOf(error: unknown): string {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

export function classify(error: unknown): FailureKind | undefined {
  let next = error;
  for (let depth = 0; depth < maxCauses && typeof next === 'object' && next !== null; depth++) {
    if (known.has(next)) return known.get(next);
    const code = codeOf(next);
    if (Object.hasOwn(byCode, code)) return byCode[code];
    if (isCertificateError(next)) return 'login';
    const { severity, cause } = next as { severity?: unknown; cause?: unknown };
    if (fatalCode.test(code) || severity === 'FATAL' || severity === 'PANIC') return 'fatal';
    next = cause;
  }
  return undefined;
}
