// What a URL's parameters ask of TLS. One that cannot be honoured is refused, never ignored.
import { Mistake } from './mistake.js';
import { parseBoolean } from './schema.js';
import type { TlsSettings } from './settings.js';
import type { ParsedUrl } from './url.js';

type Encryption = Pick<TlsSettings, 'verify' | 'optional'>;
type Level = Encryption | false;

const prefer: Encryption = { verify: 'none', optional: true };
const encrypt: Encryption = { verify: 'none' };
const modes = new Map<string, Level>([
  ['disable', false],
  ['disabled', false],
  ['allow', prefer],
  ['prefer', prefer],
  ['preferred', prefer],
  ['request', prefer],
  ['require', encrypt],
  ['required', encrypt],
  ['trust', encrypt],
  ['noverify', encrypt],
  ['verifyca', { verify: 'ca' }],
  ['verifyfull', { verify: 'full' }],
  ['verifyidentity', { verify: 'full' }],
  ['authenticate', { verify: 'full' }],
]);

const material: Readonly<Record<string, 'caFile' | 'certFile' | 'keyFile' | 'passphrase' | 'servername'>> = {
  sslrootcert: 'caFile',
  sslca: 'caFile',
  serversslcert: 'caFile',
  sslcert: 'certFile',
  sslkey: 'keyFile',
  sslpassword: 'passphrase',
  hostnameincertificate: 'servername',
};

export const tlsParameters: readonly string[] = [
  ...['sslmode', 'ssl', 'usessl', 'requiressl', 'encrypt', 'sslfactory'],
  ...['verifyservercertificate', 'trustservercertificate'],
  ...Object.keys(material),
];

/** Whether a parameter that is not understood may be about protecting the connection. */
export function soundsLikeTls(key: string): boolean {
  return /ssl|tls|cert|crypt|truststore|keystore|trustmanager|cipher|gssenc|channelbinding|requireauth|fips/.test(key);
}

/** `given` has the parameters by their lower-case letters. */
export function tlsFromParameters(given: ReadonlyMap<string, string>, url: ParsedUrl): TlsSettings | false | undefined {
  const flag = (key: string) => {
    const value = given.get(key);
    const parsed = value === undefined ? undefined : parseBoolean(value || 'true');
    if (value !== undefined && parsed === undefined) throw wrongValue(key, 'true or false');
    return parsed;
  };
  const mode = (key: string, on: Level): Level | undefined => {
    const value = given.get(key)?.trim();
    if (value === undefined) return undefined;
    const enabled = parseBoolean(value || (key === 'sslmode' ? '?' : 'true'));
    const level = enabled === undefined ? modes.get(value.toLowerCase().replace(/[-_]/g, '')) : enabled && on;
    if (level === undefined) throw wrongValue(key, 'disable, prefer, require, verify-ca or verify-full');
    return level;
  };

  const files: TlsSettings = {};
  for (const [key, field] of Object.entries(material)) {
    const value = given.get(key);
    if (!value || (key === 'sslrootcert' && value === 'system')) continue;
    files[field === 'caFile' && value.startsWith('-----BEGIN') ? 'ca' : field] = value;
  }
  const factory = given.get('sslfactory');
  if (factory && !/\.(NonValidatingFactory|LibPQFactory|DefaultJavaSSLFactory)$/.test(factory)) {
    throw new Mistake(
      'The parameter "sslfactory" names a Java class.',
      'Remove it, and give a PEM file in "sslrootcert".',
    );
  }
  const trusting =
    flag('trustservercertificate') === true ||
    flag('verifyservercertificate') === false ||
    /NonValidating/.test(factory ?? '');
  const on: Encryption = trusting ? encrypt : { verify: 'full' };
  const strict = /^strict$/i.test(given.get('encrypt') ?? '');
  const asked = [
    mode('sslmode', on),
    mode('ssl', on),
    // Alone, Connector/J's useSSL checks no certificate. MariaDB's driver checks it fully.
    mode('usessl', url.jdbc === 'mysql' ? encrypt : on),
    flag('requiressl') ? (url.jdbc === 'mariadb' ? on : encrypt) : undefined,
    strict ? ({ verify: 'full' } as Encryption) : mode('encrypt', on),
  ].filter((level) => level !== undefined);
  if (asked.includes(false)) {
    if (asked.every((level) => level === false)) return false;
    throw new Mistake('One parameter turns TLS on and another turns it off.', 'Keep only one of them.');
  }
  const hasMaterial = Object.keys(files).length > 0 || given.get('sslrootcert') === 'system';
  // An explicit mode is the more exact word, as it is to the JDBC drivers.
  let level = asked[0] || undefined;
  if (
    !level &&
    (hasMaterial || flag('verifyservercertificate') || (url.driver === 'mssql' && given.has('trustservercertificate')))
  )
    level = on;
  if (!level) return undefined;
  if (asked.some((each) => each && !each.optional)) level = { ...level, optional: false };
  // As in libpq: whoever names an authority wants the chain checked.
  const checks = flag('verifyservercertificate') || (!trusting && (files.caFile ?? files.ca) !== undefined);
  if (level.verify === 'none' && checks) level = { ...level, verify: 'ca' };
  if (given.get('sslrootcert') === 'system') level = { verify: 'full' };
  return { ...level, ...files };
}

/** What a JDBC driver does when its URL says nothing. */
export function jdbcDefaultTls(url: ParsedUrl): TlsSettings | undefined {
  return url.jdbc && url.jdbc !== 'mariadb' && url.driver !== 'mssql' ? { verify: 'none', optional: true } : undefined;
}

function wrongValue(key: string, allowed: string): Mistake {
  return new Mistake(
    `The parameter "${key}" has a value that is not understood.`,
    `Use ${allowed}, or the "tls" setting.`,
  );
}
