import { createHmac, type KeyObject, timingSafeEqual } from 'node:crypto';

export const signatureLength = 43;

/**
 * HMAC-SHA-256 in base64url. `subject` says what the body is for, so that a signature made for one purpose or
 * recipient is worthless for another.
 */
export function sign(secret: KeyObject, subject: string, body: string | Uint8Array): string {
  // The length keeps the end of a subject from passing as the start of a body.
  return createHmac('sha256', secret)
    .update(`${Buffer.byteLength(subject)}:${subject}`)
    .update(body)
    .digest('base64url');
}

/** Compares in constant time, and as text: several texts decode to the same bytes. */
export function verify(secret: KeyObject, subject: string, body: string | Uint8Array, signature: string): boolean {
  const given = Buffer.from(signature);
  return given.length === signatureLength && timingSafeEqual(given, Buffer.from(sign(secret, subject, body)));
}
