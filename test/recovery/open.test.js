import { describe, expect, onTestFinished, test } from 'vitest';
import { newDatabase, openManager, useServers } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { both, newScene } from './scene.js';

const servers = useServers({ postgres: { settings: { max_prepared_transactions: 0 } } });
const decisionRows = (database) => database.query("select id from unanim_decisions where id like 'un1.%'");

describe('on a stock PostgreSQL', () => {
  test('open names the fix when it would have to prepare', async () => {
    const scene = await newScene(servers);
    await expect(scene.open()).rejects.toMatchObject({
      code: 'CONFIG',
      message: expect.stringMatching(/max_prepared_transactions is 0.*log: \{ datasource: "orders" \}/s),
    });
  });

  test('it holds the log, and finished rows are deleted in batches', async () => {
    const scene = await newScene(servers, { log: 'orders' });
    const tm = await scene.open();
    const ids = Array.from({ length: 60 }, (_, index) => index);
    await Promise.all(ids.map((id) => scene.write(tm, id)));
    expect(tm.stats().log.writes).toBe(0);
    await tm.close();
    expect(await scene.state()).toEqual(both(...ids));
    expect(await decisionRows(scene.orders)).toEqual([]);
    const deletes = scene.proxies.orders.requests.filter((text) => text.includes('DELETE FROM'));
    expect(deletes.length).toBeLessThan(30);
  });

  test('one that was down at open is checked before its first use', async () => {
    const scene = await newScene(servers);
    scene.proxies.orders.refuse();
    const tm = await scene.open();
    expect(tm.logged).toContainEqual(expect.objectContaining({ level: 'warn', datasource: 'orders' }));
    scene.proxies.orders.restore();
    await expect(scene.write(tm, 1)).rejects.toThrow('max_prepared_transactions is 0');
    expect(await scene.state()).toEqual(both());
  });
});

describe.each(['postgres', 'mariadb'])('open, with the log in %s,', (name) => {
  const open = (url, log) => openManager({ datasources: { home: url }, log: { datasource: 'home', ...log } });

  test('makes no table when told not to, and says how to make it', async () => {
    const database = await newDatabase(servers[name]);
    await expect(open(database.url, { createTable: false })).rejects.toThrow('unanim schema');
    await expect(decisionRows(database)).rejects.toThrow('unanim_decisions');
    await open(database.url);
    await expect(open(database.url, { createTable: false })).resolves.toBeDefined();
  });

  test('rejects when that database is down', async () => {
    const proxy = await startProxy(servers[name]);
    onTestFinished(() => proxy.stop());
    proxy.refuse();
    await expect(open(proxy.route(servers[name].url))).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' });
  });

  test('rejects a wrong password without printing it', async () => {
    const error = await open(servers[name].url.replace('test-password', 'hunter2')).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'CONFIG', message: expect.stringContaining('cannot log in') });
    expect(error.message).not.toContain('hunter2');
  });
});

test('a last resource is not moved away from its decision table, even before its first decision', async () => {
  const scene = await newScene(servers, { kinds: { orders: 'local' } });
  const [tm, other] = [await scene.open(), await newDatabase(servers.postgres)];
  await expect(tm.datasource('orders').reconfigure({ url: other.url })).rejects.toThrow('another database');
  await scene.write(tm, 1);
  expect(await scene.state()).toEqual(both(1));
});
