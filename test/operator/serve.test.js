import { once } from 'node:events';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { createConsole } from '../../recovery/console/handler.js';
import { startChild } from '../support/child.js';
import { openManager, useServers } from '../support/manager.js';
import { until } from '../support/until.js';
import { both, main, newScene, token } from './scene.js';

const servers = useServers();

/** Unlike `fetch`, this may set Host. */
async function ask(url, { method = 'GET', body, ...headers } = {}) {
  const [response] = await once(request(url, { method, headers, agent: false }).end(body), 'response');
  return {
    status: response.statusCode,
    headers: response.headers,
    text: Buffer.concat(await response.toArray()).toString(),
  };
}

test('serve waits for the log, recovers after a killed process, has metrics, and stops cleanly', async () => {
  const scene = await newScene(servers, { recovery: { intervalMs: 200, graceMs: 3_600_000 } });
  const service = startChild(main, { args: ['serve', '--port', '0', '--json'], cwd: scene.folder });
  onTestFinished(() => service.kill());
  const { url, tokenFile } = JSON.parse(await service.line());
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:/);
  await until(() => service.stderr.includes('waits for the log'));
  expect([(await ask(`${url}healthz`)).status, (await ask(`${url}readyz`)).status]).toEqual([200, 503]);
  expect(existsSync(scene.dir)).toBe(false);

  await scene.strand();
  await until(async () => (await ask(`${url}readyz`)).status === 200);
  const made = readFileSync(tokenFile, 'utf8').trim();
  expect(statSync(tokenFile).mode & 0o077).toBe(0);
  expect((await ask(`${url}metrics`)).status).toBe(401);
  const metrics = async () => (await ask(`${url}metrics`, { authorization: `Bearer ${made}` })).text;
  await until(async () =>
    /outcome="committed"} 1\n.*recovered_branches_total{outcome="rolledBack"} 2/.test(await metrics()),
  );
  expect(await scene.state()).toEqual(both(1));

  expect(await service.kill('SIGTERM')).toEqual({ code: 0, signal: null });
  expect(service.lines.join() + service.stderr).not.toContain(made);
  expect(existsSync(tokenFile)).toBe(false);
});

test('a mounted console wants its token, its own host and origin, and a small JSON body', async () => {
  const tm = await openManager({ recovery: { intervalMs: 3_600_000 } });
  expect(() => createConsole(tm, { token: 'short' })).toThrow('needs a token');
  const server = createServer(createConsole(tm, { token, hosts: ['ops.example'] })).listen(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const origin = `http://127.0.0.1:${server.address().port}`;
  const signed = { authorization: `Bearer ${token}` };
  const post = { ...signed, method: 'POST', 'content-type': 'application/json', body: '{}' };
  const cases = [
    [200, '/', {}],
    [200, '/assets/main.js', {}],
    [404, '/assets/..%2Fhandler.ts', {}],
    [401, '/api/list', {}],
    [401, `/api/members?token=${token}`, { authorization: `Bearer ${token}x` }],
    [401, '/api/recover', { ...post, authorization: '' }],
    [200, '/api/list', { ...signed, origin }],
    [200, '/api/list', { ...signed, host: 'OPS.example:8443', origin: 'https://ops.example:8443' }],
    [200, '/api/list', { ...signed, origin: 'https://ops.example' }],
    [403, '/', { host: 'other.example' }],
    [403, '/api/list', { ...signed, host: 'localhost.other.example' }],
    [403, '/api/recover', { ...post, origin: 'http://other.example' }],
    [403, '/api/recover', { ...post, origin: 'http://127.0.0.1:1' }],
    [403, '/api/recover', { ...post, origin: 'null' }],
    [404, '/api/constructor', signed],
    [405, '/api/recover', signed],
    [400, '/api/recover', { ...post, 'content-type': 'text/plain' }],
    [400, '/api/recover', { ...post, body: '{' }],
    [400, '/api/resolve', { ...post, body: '{"id":"x","who":"a","why":"b","verdict":"maybe"}' }],
    [413, '/api/recover', { ...post, body: ' '.repeat(20_000) }],
  ];
  const { passes } = tm.stats().recovery;
  for (const [status, path, options] of cases) {
    expect([(await ask(origin + path, options)).status, path, options]).toEqual([status, path, options]);
  }
  expect(tm.stats().recovery.passes).toBe(passes);
  expect((await ask(`${origin}/api/recover`, post)).status).toBe(200);
  for (const parent of ['admin', 'api', 'assets'])
    expect((await ask(`${origin}/${parent}/tm`)).headers.location).toBe('./tm/');
  expect((await ask(`${origin}/admin/tm/`)).headers['content-security-policy']).toContain("default-src 'none'");
});
