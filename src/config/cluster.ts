import { createSecretKey, type KeyObject } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import { z } from 'zod';
import { ConfigError } from '../errors.js';
import type { Endpoint, TlsConfig } from './model.js';

/** The NATS channel between the processes of a cluster. */
export interface ClusterSettings {
  /** `nats://host:4222`, `tls://host:4222` or `host:4222`: a list, or one text with commas. */
  servers: string | readonly string[];
  /** Keeps clusters on one NATS apart. Letters, digits, `-` and `_`. Default: `default`. */
  name?: string | undefined;
  /** Signs every message. The same on every member, and at least 32 characters. */
  secret: string;
  /** What this member is called in lists and in a singleton's `prefer`. Default: the host name. */
  memberName?: string | undefined;
  user?: string | undefined;
  password?: string | undefined;
  token?: string | undefined;
  /** A NATS `.creds` file. Read anew for each connection. */
  credsFile?: string | undefined;
  /** `true` requires TLS and trusts the system's authorities. The files are read anew for each connection. */
  tls?:
    | boolean
    | {
        caFile?: string | undefined;
        certFile?: string | undefined;
        keyFile?: string | undefined;
        servername?: string | undefined;
        /** `'full'` (the default) checks the chain and the host name, `'ca'` the chain only. */
        verify?: 'full' | 'ca' | 'none' | undefined;
      }
    | undefined;
  /** The time between this member's signs of life. Default: 250. */
  heartbeatMs?: number | undefined;
  /** How long this member may be silent before the others suspect it. Default: 1200, or four heartbeats if longer. */
  suspectAfterMs?: number | undefined;
  /** How long a member stays suspected before it counts as gone. Default: 10 000. */
  leaveAfterMs?: number | undefined;
  /** How many servers of a NATS cluster hold the channel's buckets, when they are made. Default: 1. */
  replicas?: number | undefined;
  /** Take descriptors that are deployed to the cluster. `allow` lists the `${…}` names that they may read. */
  farming?: boolean | { allow?: readonly string[] | undefined } | undefined;
}

export interface NatsLogin {
  readonly user?: string | undefined;
  readonly password?: string | undefined;
  readonly token?: string | undefined;
  /** The text of a `.creds` file. */
  readonly creds?: string | undefined;
}

/** Secrets sit in a key object and behind functions, so that printing this shows none. */
export interface ClusterConfig {
  readonly servers: readonly Endpoint[];
  readonly name: string;
  readonly secret: KeyObject;
  readonly memberName: string;
  readonly login: () => Promise<NatsLogin>;
  readonly tls: TlsConfig | undefined;
  readonly heartbeatMs: number;
  readonly suspectAfterMs: number;
  readonly leaveAfterMs: number;
  readonly replicas: number;
  readonly farming: { readonly allow: readonly string[] } | undefined;
}

const text = z.string().min(1);

const shape = {
  servers: z.union([text, z.array(text).min(1).max(32)]),
  name: z
    .string()
    .regex(/^[\w-]{1,64}$/)
    .optional(),
  secret: z.string().min(32).max(4096),
  memberName: text.max(255).optional(),
  user: text.optional(),
  password: text.optional(),
  token: text.optional(),
  credsFile: text.optional(),
  tls: z
    .union([
      z.boolean(),
      z.strictObject({
        caFile: text.optional(),
        certFile: text.optional(),
        keyFile: text.optional(),
        servername: text.optional(),
        verify: z.enum(['full', 'ca', 'none']).optional(),
      }),
    ])
    .optional(),
  heartbeatMs: z.int().min(20).max(10_000).optional(),
  suspectAfterMs: z.int().min(60).max(600_000).optional(),
  leaveAfterMs: z.int().min(0).max(3_600_000).optional(),
  replicas: z.int().min(1).max(5).optional(),
  farming: z.union([z.boolean(), z.strictObject({ allow: z.array(text).max(1000).optional() })]).optional(),
};

/** @internal */
export const clusterSchema = z.strictObject(shape);

const fixes: Record<keyof ClusterSettings, string> = {
  servers: 'Give 1 to 32 NATS servers, as in "nats://nats:4222" or "tls://nats:4222".',
  name: 'Use 1 to 64 letters, digits, "-" and "_".',
  secret: 'Give every member the same random text of at least 32 characters. Make one with: openssl rand -hex 32',
  memberName: 'Use a text of 1 to 255 characters.',
  user: 'Give the NATS user as text.',
  password: 'Give the NATS password as text.',
  token: 'Give the NATS token as text.',
  credsFile: 'Give the path of a NATS .creds file.',
  tls: 'Use true, or an object with any of caFile, certFile, keyFile, servername and verify ("full", "ca" or "none").',
  heartbeatMs: 'Use a whole number of milliseconds from 20 to 10000.',
  suspectAfterMs: 'Use a whole number of milliseconds, from three times heartbeatMs to 600000.',
  leaveAfterMs: 'Use a whole number of milliseconds from 0 to 3600000.',
  replicas: 'Use a whole number from 1 to 5, and no more than NATS has servers.',
  farming: 'Use true, or { allow: ["env.ORDERS_PASSWORD"] } with the names that a farmed descriptor may read.',
};

/** Checks the `cluster` setting and fills in its defaults. Relative paths start at `baseDir`. */
export function resolveCluster(value: unknown, baseDir: string = process.cwd()): ClusterConfig {
  const settings = parse(value);
  const urls = [settings.servers].flat().flatMap((list) => list.split(',').map(parseServer));
  const heartbeatMs = settings.heartbeatMs ?? 250;
  const suspectAfterMs = settings.suspectAfterMs ?? Math.max(1200, 4 * heartbeatMs);
  if (suspectAfterMs < 3 * heartbeatMs) throw wrong('suspectAfterMs', 'One late heartbeat would cause a suspicion.');
  const { farming } = settings;
  return {
    servers: urls.map((url) => url.endpoint),
    name: settings.name ?? 'default',
    secret: createSecretKey(settings.secret, 'utf8'),
    memberName: settings.memberName ?? hostname(),
    login: resolveLogin(settings, urls, baseDir),
    tls: resolveTls(settings, urls, baseDir),
    heartbeatMs,
    suspectAfterMs,
    leaveAfterMs: settings.leaveAfterMs ?? 10_000,
    replicas: settings.replicas ?? 1,
    farming: farming ? { allow: (farming !== true && farming.allow) || [] } : undefined,
  };
}

function wrong(key: keyof ClusterSettings, problem: string, fix = fixes[key]): ConfigError {
  return new ConfigError(problem, fix, { path: `cluster.${key}` });
}

// No message repeats a value: a secret may have been put under the wrong key.
function parse(value: unknown): ClusterSettings {
  const result = clusterSchema.safeParse(value);
  if (result.success) return result.data;
  const { issues } = result.error;
  for (const issue of issues) {
    if (issue.code !== 'unrecognized_keys' || issue.path.length > 0) continue;
    const known = `The settings of a cluster are: ${Object.keys(shape).join(', ')}.`;
    throw new ConfigError('There is no such setting.', known, { path: `cluster.${issue.keys[0]}` });
  }
  const key = issues[0]?.path[0] as keyof ClusterSettings | undefined;
  if (key === undefined) {
    throw new ConfigError('This must be an object.', 'Use { servers, name, secret }.', { path: 'cluster' });
  }
  if ((value as ClusterSettings)[key] === undefined) throw wrong(key, 'This setting is missing.');
  const short = key === 'secret' && issues[0]?.code === 'too_small';
  throw wrong(key, short ? 'The secret is too short.' : 'This value is not allowed.');
}

interface ServerUrl {
  readonly endpoint: Endpoint;
  readonly tls: boolean;
  readonly login: NatsLogin | undefined;
}

function parseServer(server: string): ServerUrl {
  try {
    const url = new URL(server.includes('://') ? server.trim() : `nats://${server.trim()}`);
    const bare = ['', '/'].includes(url.pathname) && !url.search && !url.hash;
    if (['nats:', 'tls:'].includes(url.protocol) && url.hostname && url.port !== '0' && bare) {
      const [user, password] = [url.username, url.password].map(decodeURIComponent);
      return {
        endpoint: { host: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port || 4222) },
        tls: url.protocol === 'tls:',
        login: password ? { user, password } : user ? { token: user } : undefined,
      };
    }
  } catch {
    // The parser's error holds the URL, and so perhaps a password.
  }
  throw wrong('servers', 'One of these is not the address of a NATS server.');
}

function resolveLogin(settings: ClusterSettings, urls: ServerUrl[], baseDir: string): ClusterConfig['login'] {
  const { user, password, token, credsFile } = settings;
  if (user !== undefined && password === undefined) throw wrong('password', 'A user needs a password.');
  if (password !== undefined && user === undefined) throw wrong('user', 'A password needs a user.');
  const logins = [...urls.map((url) => url.login), user ? { user, password } : undefined, token ? { token } : undefined]
    .filter((login) => login !== undefined)
    .map((login) => JSON.stringify(login));
  if (new Set(logins).size + (credsFile ? 1 : 0) > 1) {
    throw new ConfigError(
      'There is more than one login for NATS.',
      'Keep one of: user and password, token, credsFile, or the same login in the URLs.',
      { path: 'cluster' },
    );
  }
  const readCreds = reader(credsFile, 'credsFile', baseDir);
  return async () => ({ ...JSON.parse(logins[0] ?? '{}'), creds: await readCreds() });
}

function resolveTls({ tls }: ClusterSettings, urls: ServerUrl[], baseDir: string): TlsConfig | undefined {
  const inUrl = urls.some((url) => url.tls);
  if (tls === false && inUrl) throw wrong('tls', 'TLS is off, but a server starts with tls://.', 'Remove one of them.');
  if (!tls && !inUrl) return undefined;
  const given = typeof tls === 'object' ? tls : {};
  if (!given.certFile !== !given.keyFile) {
    throw wrong('tls', 'A client certificate needs its key.', 'Give both certFile and keyFile, or neither.');
  }
  const ca = reader(given.caFile, 'tls.caFile', baseDir);
  const cert = reader(given.certFile, 'tls.certFile', baseDir);
  const key = reader(given.keyFile, 'tls.keyFile', baseDir);
  return {
    verify: given.verify ?? 'full',
    optional: false,
    servername: given.servername,
    load: async () => ({ ca: await ca(), cert: await cert(), key: await key() }),
  };
}

function reader(file: string | undefined, setting: string, baseDir: string): () => Promise<string | undefined> {
  return async () => {
    try {
      return file === undefined ? undefined : await readFile(resolve(baseDir, file), 'utf8');
    } catch (error) {
      // Without the path: people paste a key where its file's name belongs.
      throw new ConfigError(
        `The file cannot be read (${(error as NodeJS.ErrnoException).code}).`,
        `Give the path of a file that this process may read. A relative path starts at ${baseDir}.`,
        { path: `cluster.${setting}` },
      );
    }
  };
}
