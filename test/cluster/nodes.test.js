// Three processes share one log and run transfers, while one thing after another fails.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { useServers } from '../support/manager.js';
import { startNats } from '../support/servers.js';
import { until } from '../support/until.js';
import { clusterSettings } from './managers.js';
import { createDatabases, startNode, startProxies } from './nodes.js';

const servers = useServers();
const nodes = [];
let nats;
let databases;
let living;
let own;
let shared;

const reports = (node) => node.child.messages.filter((message) => message.told);
const ask = (command) => Promise.all(living.map((node) => node.ask(command)));
const slowly = (condition) => until(condition, { intervalMs: 100 });
const wholeView = () =>
  slowly(async () => {
    const views = new Set(await ask('view'));
    return views.size === 1 && [...views][0].split(' ').length === living.length;
  });

async function progress(which, told = 'committed') {
  const count = (node) => reports(node).filter((report) => report.told === told).length;
  const before = which.map(count);
  await until(() => which.every((node, index) => count(node) >= before[index] + 3), `transfers that are ${told}`);
}

async function expectBooksInOrder() {
  await slowly(async () => (await servers.mariadb.prepared()).length === 0);
  const keys = async (name) => (await databases[name].query('select id from entries')).map(({ id }) => id).sort();
  const rows = await keys('postgres');
  expect(await keys('mariadb')).toEqual(rows);
  const there = new Set(rows);
  const wrong = ({ key, told, code }) =>
    code === 'HEURISTIC' || (told !== 'unknown' && there.has(key) !== (told === 'committed'));
  expect(nodes.flatMap(reports).filter(wrong)).toEqual([]);
  return there;
}

/** Gives what the callers were told meanwhile. */
async function underLoad(fault) {
  const before = nodes.map((node) => reports(node).length);
  await ask('start');
  await progress(living);
  await fault();
  await wholeView();
  await progress(living);
  await ask('stop');
  await expectBooksInOrder();
  return new Set(nodes.flatMap((node, index) => reports(node).slice(before[index])).map(({ told }) => told));
}

function start(name, proxies) {
  return startNode(proxies, databases, {
    // No pass and no takeover is due to the clock, so what happens is due to the channel.
    recovery: { intervalMs: 3_600_000, graceMs: 3_600_000 },
    cluster: { ...clusterSettings(proxies.nats, 'nodes', name), heartbeatMs: 250, suspectAfterMs: 1200 },
  });
}

beforeAll(async () => {
  nats = await startNats();
  databases = await createDatabases(servers);
  // Node a has its own way to each server, so that it can be cut off alone.
  [own, shared] = [await startProxies({ ...servers, nats }), await startProxies({ ...servers, nats })];
  nodes.push(...(await Promise.all([start('a', own), start('b', shared), start('c', shared)])));
  living = [...nodes];
  await wholeView();
});

afterAll(async () => {
  await Promise.all(nodes.map((node) => node.child.kill()));
  await Promise.all([...Object.values(own), ...Object.values(shared), nats].map((each) => each.stop()));
});

test('a node that is cut off from NATS alone is suspected, and no transfer is disturbed', async () => {
  const [a, ...others] = nodes;
  const isDecision = (text, { sent }) =>
    text.includes('un1.') && text.includes('"branches"') && sent.includes('unanim_decisions');
  const decision = a.proxies.postgres.rule({ match: isDecision, action: 'hold' });
  const slow = a.ask('transfer', 'slow');
  await decision.hit;
  const [xid] = await servers.mariadb.prepared();

  const told = await underLoad(async () => {
    a.proxies.nats.blackHole();
    for (const other of others) {
      await slowly(async () => !(await other.ask('view')).includes('a'));
      expect((await other.ask('recover')).waiting).toContainEqual(expect.objectContaining({ xid }));
    }
    await progress(nodes);
    decision.release();
    await slow;
    a.proxies.nats.restore();
  });
  expect([...told]).toEqual(['committed']);
});

test('transfers go on while NATS is dead, and the cluster forms again on an empty one', async () => {
  const told = await underLoad(async () => {
    await nats.kill();
    await slowly(async () => (await ask('recovers')).every(Boolean));
    await progress(nodes);
    rmSync(join(nats.dir, 'jetstream'), { recursive: true });
    await nats.start();
  });
  expect([...told]).toEqual(['committed']);
  await slowly(async () => (await ask('recovers')).includes(false));
});

test.each(['mariadb', 'postgres'])(
  'a node that is cut off from %s alone splits nothing and tells the truth',
  async (name) => {
    const [a, ...others] = nodes;
    await underLoad(async () => {
      // The cut comes when the server has carried out a step of a commit, and the node has not heard so.
      const match = name === 'mariadb' ? /XA PREPARE/i : /"branches"/;
      await a.proxies[name].rule({ match, action: 'holdAnswer' }).answered;
      a.proxies[name].refuse();
      await Promise.all(others.map((other) => other.ask('recover')));
      await progress(others);
      a.proxies[name].restore();
    });
  },
);

test('the survivors finish the branches of the recovering node as soon as it is killed for good', async () => {
  await nodes[0].child.kill();
  nodes.push(await start('d', shared));
  living = nodes.slice(1);
  const victim = await slowly(async () => {
    const recovers = await ask('recovers');
    return recovers.filter(Boolean).length === 1 && living[recovers.indexOf(true)];
  });
  const kill = await victim.holdCommit('decided');
  await underLoad(async () => {
    living = living.filter((node) => node !== victim);
    await kill();
  });
  expect(await expectBooksInOrder()).toContain('decided');
});
