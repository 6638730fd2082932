import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { mssqlDriver as driver } from '../../src/drivers/mssql/driver.js';
import { startProxy } from '../support/proxy.js';
import { startTds } from '../support/tds/server.js';
import { until } from '../support/until.js';
import { failureOf, sessionsOf } from './mssql-support.js';

const dir = mkdtempSync(join(tmpdir(), 'unanim-mssql-'));
const servers = {};
let ca;
const { open, destroyAll } = sessionsOf(driver, () => ({ url: servers.plain.url }));

beforeAll(async () => {
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -keyout key -out cert';
  const names = '-subj /CN=db.test -addext subjectAltName=DNS:db.test';
  execFileSync('openssl', `${request} ${names}`.split(' '), { cwd: dir, stdio: 'ignore' });
  ca = readFileSync(join(dir, 'cert'), 'utf8');
  servers.plain = await startTds();
  servers.secure = await startTds({ tls: { cert: ca, key: readFileSync(join(dir, 'key')) } });
  for (const server of Object.values(servers)) server.url = server.createDatabase().url;
});
afterEach(() => {
  destroyAll();
  servers.plain.loginErrors = undefined;
});
afterAll(async () => {
  await Promise.all(Object.values(servers).map((server) => server.stop()));
  rmSync(dir, { recursive: true });
});

describe('TLS', () => {
  test.each([
    ['a trusted certificate with the right name', 'secure', () => ({ ca, servername: 'db.test' })],
    ['another name when only the chain counts', 'secure', () => ({ ca, servername: 'other.test', verify: 'ca' })],
    ['any certificate when told to', 'secure', () => ({ servername: 'db.test', verify: 'none' })],
    ['no TLS when it is optional', 'plain', () => ({ verify: 'none', optional: true })],
  ])('accepts %s', async (_, which, tls) => {
    const connection = await open({ url: servers[which].url, tls: tls() });
    const text = 'x'.repeat(20_000);
    expect((await connection.query('select @p1 as text', [text])).rows).toEqual([{ text }]);
  });

  test.each([
    ['an unknown authority', 'secure', () => ({ servername: 'db.test' })],
    ['an unknown authority by default', 'secure', () => undefined],
    ['an unknown authority when only the chain counts', 'secure', () => ({ servername: 'other.test', verify: 'ca' })],
    ['another name', 'secure', () => ({ ca, servername: 'other.test' })],
    ['a server without TLS', 'plain', () => true],
  ])('sends no password to %s', async (_, which, tls) => {
    const server = servers[which];
    const logins = server.logins.length;
    expect(driver.classify(await failureOf(open({ url: server.url, tls: tls() })))).toBe('login');
    await until(() => server.connectionCount() === 0);
    expect(server.logins).toHaveLength(logins);
  });
});

test('a missing database is named, though the server ends with "Login failed"', async () => {
  const error = await failureOf(open({ database: 'nowhere' }));
  expect(error.message).toContain('Cannot open database "nowhere"');
  expect(driver.classify(error)).toBe('login');
});

test('a database that is failing over is worth another try, which is left to the pool', async () => {
  servers.plain.loginErrors = [{ number: 40613, message: 'Not available now.' }];
  const logins = servers.plain.logins.length;
  expect(driver.classify(await failureOf(open()))).toBe('fatal');
  expect(servers.plain.logins).toHaveLength(logins + 1);
});

test('driver options reach tedious, but cannot turn on its request timeout or rename our columns', async () => {
  const driverOptions = { appName: 'shop', requestTimeout: 1, columnNameReplacer: (name) => `user_${name}` };
  const connection = await open({ driverOptions });
  expect(servers.plain.logins.at(-1).application).toBe('shop');
  await connection.ping();
  expect((await connection.query("waitfor delay '00:00:00.050'; select 1 as a")).rows).toEqual([{ user_a: 1 }]);
  expect(connection).toMatchObject({ sessionId: expect.any(Number), server: { writable: true } });
  await expect(open({ driverOptions: { packetSize: 'big' } })).rejects.toMatchObject({ code: 'CONFIG' });
});

test.each([
  ['the greeting', (text) => text[0] === '\x12'],
  ['the login', (text) => text[0] === '\x10'],
  ['the first query', (text) => text.replaceAll('\0', '').includes('@@SPID')],
])('a connect that hangs at %s ends with the signal, and leaves no socket', async (_, match) => {
  const proxy = await startProxy(servers.plain);
  try {
    const controller = new AbortController();
    const rule = proxy.rule({ match, action: 'swallow' });
    const settings = { url: proxy.route(servers.plain.url), pool: { connectTimeoutMs: 600_000 } };
    const connecting = failureOf(open({ ...settings, signal: controller.signal }));
    await rule.hit;
    controller.abort(new Error('enough'));
    expect(await connecting).toBe(controller.signal.reason);
    await until(() => proxy.connections.size === 0);
  } finally {
    await proxy.stop();
  }
});

test('without tedious the driver loads, and the first connect gives the install command', () => {
  cpSync(new URL('../../dist/src', import.meta.url), join(dir, 'src'), { recursive: true });
  writeFileSync(join(dir, 'package.json'), '{ "type": "module" }');
  const program = `const { mssqlDriver } = await import('./src/drivers/mssql/driver.js');
    await mssqlDriver.connect({ config: { name: 'ledger' } }).catch((error) => console.log(error.code, error.fix));`;
  const { stdout } = spawnSync(process.execPath, ['--input-type=module', '-e', program], {
    cwd: dir,
    encoding: 'utf8',
  });
  expect(stdout).toBe('CONFIG Run: npm install tedious@19\n');
});
