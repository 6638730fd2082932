import { expect, test } from 'vitest';
import { addressOf, Connector } from '../../src/pool/connector.js';
import { FakeSource, ManualClock, never, settle, watch, wrongPassword } from './fakes.js';

function connectorOver(hosts, options = {}) {
  const clock = new ManualClock();
  const source = new FakeSource(clock);
  const endpoints = Object.keys(hosts).map((host) => ({ host, port: 1 }));
  source.onConnect = ({ host }) => hosts[host]();
  return { clock, source, connector: new Connector({ endpoints, connectTimeoutMs: 100, source, clock, ...options }) };
}

const up = async () => {};
const failing = (error) => () => Promise.reject(error);

test('writes names, IPv6 addresses and named instances so that they cannot be confused', () => {
  expect(addressOf({ host: 'db1', port: 5432 })).toBe('db1:5432');
  expect(addressOf({ host: '::1', port: 5432 })).toBe('[::1]:5432');
  expect(addressOf({ host: 'db1', port: 1433, instance: 'SALES' })).toBe('db1\\SALES');
});

test('tries the hosts in order, each under its own timeout', async () => {
  const { connector, clock, source } = connectorOver({ a: never, b: never, c: up, d: up });
  const result = watch(connector.connect());
  await clock.advance(200);
  expect(result.value.host).toBe('c');
  expect(source.tries.map(({ atMs, signal }) => [atMs, signal.aborted])).toEqual([
    [0, true],
    [100, true],
    [200, false],
  ]);
  expect(clock.timers.size).toBe(0);
});

test('destroys a connection that arrives after its timeout', async () => {
  let arrive;
  const { connector, clock, source } = connectorOver({ a: () => new Promise((resolve) => (arrive = resolve)) });
  const result = watch(connector.connect());
  await clock.advance(100);
  expect(result.error.message).toBe('Connecting to a:1 took more than 100 ms');
  arrive();
  await settle();
  expect(source.made[0].ended).toBe('destroyed');
});

test('gives the error of a single host unchanged, and names the reason of each of several', async () => {
  const refused = new Error('refused');
  await expect(connectorOver({ a: failing(refused) }).connector.connect()).rejects.toBe(refused);
  const { connector } = connectorOver({ a: failing(refused), b: failing(new Error('a standby')) });
  const error = await connector.connect().catch((thrown) => thrown);
  expect(error.message).toContain('a:1: refused; b:1: a standby');
  expect(error.cause.errors[0]).toBe(refused);
});

test('goes past a host that refuses the login, and reports that refusal if no other will do', async () => {
  const refusal = wrongPassword();
  expect((await connectorOver({ a: failing(refusal), b: up }).connector.connect()).host).toBe('b');
  const { connector } = connectorOver({ a: failing(refusal), b: failing(new Error('down')) });
  await expect(connector.connect()).rejects.toBe(refusal);
});

test('follows selectHosts, but never to a host that was not configured', async () => {
  const hosts = { a: up, b: up };
  expect((await connectorOver(hosts, { selectHosts: async (all) => all.reverse() }).connector.connect()).host).toBe(
    'b',
  );
  for (const answer of [['c:1'], 'a:1', undefined]) {
    const { connector, source } = connectorOver(hosts, { selectHosts: () => answer });
    await expect(connector.connect()).rejects.toMatchObject({ code: 'CONFIG' });
    expect(source.tries).toEqual([]);
  }
});

test('does not wait for ever for selectHosts', async () => {
  const { connector, clock } = connectorOver({ a: up }, { selectHosts: never });
  const result = watch(connector.connect());
  await clock.advance(100);
  expect(result.error.message).toContain('selectHosts took more than');
});

test('stops at a signal, without trying the next host', async () => {
  const { connector, source } = connectorOver({ a: never, b: up });
  const stop = new AbortController();
  const result = connector.connect(stop.signal);
  stop.abort(new Error('closing'));
  await expect(result).rejects.toThrow('closing');
  expect(source.tries.map(({ signal }) => signal.aborted)).toEqual([true]);
});
