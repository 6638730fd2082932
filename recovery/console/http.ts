import type { IncomingMessage, ServerResponse } from 'node:http';
import { UnanimError } from '../../src/index.js';

const maxBodyBytes = 16_384;

const statusByCode: Readonly<Record<string, number>> = {
  INVALID: 400,
  CONFIG: 400,
  UNAUTHORIZED: 401,
  FORBIDDEN: 403,
  NOT_FOUND: 404,
  WRONG_METHOD: 405,
  FORCE_NEEDED: 409,
  OWNER_RUNNING: 409,
  REFUSED: 409,
  TOO_LARGE: 413,
  CLOSED: 503,
  UNREACHABLE: 503,
};

const policy =
  "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; " +
  "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

export function send(response: ServerResponse, status: number, type: string, body: string, headers = {}): void {
  if (response.headersSent) return;
  response.writeHead(status, {
    'content-type': type.includes('charset') ? type : `${type}; charset=utf-8`,
    'content-security-policy': policy,
    'x-content-type-options': 'nosniff',
    'referrer-policy': 'same-origin',
    'cache-control': 'no-store',
    ...headers,
  });
  response.end(body);
}

export function sendJson(response: ServerResponse, status: number, value: object, headers = {}): void {
  send(response, status, 'application/json', JSON.stringify({ version: 1, ...value }), headers);
}

export function sendError(response: ServerResponse, error: unknown): void {
  const code = error instanceof UnanimError ? error.code : 'FAILED';
  const message = error instanceof Error ? error.message : String(error);
  const headers = { UNAUTHORIZED: { 'www-authenticate': 'Bearer' }, TOO_LARGE: { connection: 'close' } }[code];
  sendJson(response, statusByCode[code] ?? 500, { error: { code, message } }, headers);
}

export async function readJson(request: IncomingMessage): Promise<Record<string, unknown>> {
  const invalid = new UnanimError('INVALID', 'Send a JSON object, as application/json.');
  if (!/^application\/json\b/i.test(request.headers['content-type'] ?? '')) throw invalid;
  // A framework's body parser may have come first.
  let body = (request as { body?: unknown }).body;
  if (!request.readableEnded) {
    const chunks: Buffer[] = [];
    let bytes = 0;
    for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      bytes += chunk.length;
      if (bytes > maxBodyBytes) throw new UnanimError('TOO_LARGE', `A request can take ${maxBodyBytes} bytes.`);
      chunks.push(chunk);
    }
    try {
      body = JSON.parse(Buffer.concat(chunks).toString());
    } catch {
      throw invalid;
    }
  }
  if (typeof body !== 'object' || body === null || Array.isArray(body)) throw invalid;
  return body as Record<string, unknown>;
}
