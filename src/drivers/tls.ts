import type { ConnectionOptions } from 'node:tls';
import type { TlsConfig } from '../config/model.js';

/** A datasource's TLS settings as options for Node.js. */
export async function tlsOptions(tls: TlsConfig): Promise<ConnectionOptions> {
  return {
    ...(await tls.load()),
    rejectUnauthorized: tls.verify !== 'none',
    ...(tls.servername === undefined ? {} : { servername: tls.servername }),
    ...(tls.verify === 'ca' ? { checkServerIdentity: () => undefined } : {}),
  };
}

export function isCertificateError(error: unknown): boolean {
  const code = (error as { code?: unknown } | null)?.code;
  return typeof code === 'string' && /CERT|^UNABLE_TO_VERIFY_LEAF_SIGNATURE$/.test(code);
}
