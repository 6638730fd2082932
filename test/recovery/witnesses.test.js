import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { newDatabase, newFolder, openManager } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { startPostgres } from '../support/servers.js';
import { until } from '../support/until.js';

// Every test server starts from a copy of one data folder, so these two are like servers made from one snapshot.
let server;
let clone;
beforeAll(async () => {
  [server, clone] = await Promise.all([startPostgres(), startPostgres()]);
});
afterAll(() => Promise.all([server?.stop(), clone?.stop()]));

const recovery = { intervalMs: 3_600_000, graceMs: 0 };

async function behindProxy(finished, server, database) {
  const proxy = await startProxy(server);
  finished(() => proxy.stop());
  const cutAtCommit = () => proxy.rule({ match: 'COMMIT PREPARED', action: 'swallow' }).hit.then(() => proxy.refuse());
  return { proxy, url: proxy.route(database.url), cutAtCommit };
}

const insert = (tm, id, ...names) =>
  tm.transaction(async () => {
    for (const name of names) await tm.datasource(name).query(`insert into entries values (${id})`);
  });

const settle = (tm, database) => until(async () => (await tm.recover()) && (await database.prepared()).length === 0);

/** Leaves a committed transaction with its branch on `west` still prepared, and its owner gone. */
async function strandOnWest(finished, westServer, options) {
  const [east, west] = await Promise.all([newDatabase(server, options), newDatabase(westServer, options)]);
  const { proxy, url, cutAtCommit } = await behindProxy(finished, westServer, west);
  const log = { dir: newFolder(finished) };
  const open = (datasources = { west: url }) =>
    openManager({ datasources: { east: east.url, ...datasources }, log, recovery }, finished);
  const first = await open();
  cutAtCommit();
  await insert(first, 1, 'east', 'west');
  await first.close();
  proxy.restore();
  return { west, proxy, url, open };
}

test.concurrent("keeps another process's decision for a datasource where it recovers only its own branches", async ({
  onTestFinished: finished,
}) => {
  const { west, proxy, url, open } = await strandOnWest(finished, server);
  const tm = await open({ west: { url, recover: false } });
  proxy.rule({ match: 'COMMIT PREPARED', action: 'resetBefore' });
  await insert(tm, 2, 'east', 'west');
  await tm.close();
  await settle(await open(), west);
  expect(await west.ids()).toEqual([1, 2]);
});

test.concurrent('does not take the word of a copy of the server that prepared a branch', async ({
  onTestFinished: finished,
}) => {
  const { west, open } = await strandOnWest(finished, clone, { name: 'shard' });
  await (await open({})).close();
  await settle(await open(), west);
  expect(await west.ids()).toEqual([1]);
});

test.concurrent('finishes the branch of a datasource that was renamed, and drops its decision', async ({
  onTestFinished: finished,
}) => {
  const { west, url, open } = await strandOnWest(finished, server);
  const tm = await open({ pacific: url });
  await settle(tm, west);
  expect(await west.ids()).toEqual([1]);
  expect((await tm.recover()).inDoubt).toEqual([]);
});

test.concurrent('refuses a copy of the log, until it is emptied or said to have moved', async ({
  onTestFinished: finished,
}) => {
  const original = await newDatabase(server);
  const logIdOf = async (name) => {
    const url = original.url.replace(/[^/]+$/, name);
    const tm = await openManager({ datasources: { orders: url }, log: { datasource: 'orders' } }, finished);
    const id = await tm.transaction((tx) => tx.id);
    await tm.close();
    return id.split('.')[1];
  };
  const id = await logIdOf(original.name);
  for (const [line, name] of ['copied', 'moved'].entries()) {
    await until(() => server.query(`create database ${name} template ${original.name}`));
    const error = await logIdOf(name).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: 'CONFIG' });
    const tm = await openManager({ datasources: { orders: original.url.replace(/[^/]+$/, name) } }, finished);
    await tm.datasource('orders').query(error.message.match(/DELETE .*/g)[line]);
    expect((await logIdOf(name)) === id).toBe(name === 'moved');
  }
});

describe.concurrent.each(['dir', 'original'])('with the log in %s', (where) => {
  test.concurrent('tells the decision table of a last resource from the one that it was copied from', async ({
    onTestFinished: finished,
  }) => {
    const [original, copy, billing] = await Promise.all([1, 2, 3].map(() => newDatabase(server)));
    const log = where === 'dir' ? { dir: newFolder(finished) } : { datasource: where };
    const local = ({ url }) => ({ url, kind: 'local' });
    await (await openManager({ datasources: { original: local(original), copy: local(copy) }, log }, finished)).close();
    const [{ detail }] = await original.query("select detail from unanim_decisions where id = 'self'");
    await copy.query("update unanim_decisions set detail = $1 where id = 'self'", [detail]);

    const { proxy, url, cutAtCommit } = await behindProxy(finished, server, billing);
    const without = { original: local(original), billing: url };
    const settings = { datasources: { ...without, copy: local(copy) }, log, recovery };
    const first = await openManager(settings, finished);
    await insert(first, 1, 'original', 'billing');
    cutAtCommit();
    await insert(first, 2, 'copy', 'billing');
    await first.close();
    proxy.restore();
    await (await openManager({ ...settings, datasources: without }, finished)).close();
    await settle(await openManager(settings, finished), billing);
    expect([await copy.ids(), await billing.ids()]).toEqual([[2], [1, 2]]);
  });
});
