// How long the locks of a killed node last. Usage: npm run build && node bench/takeover.js [rounds]
//
// Three nodes share a log in PostgreSQL and run transfers, with the default settings. The oldest is killed while it
// has a prepared branch in MariaDB. The time runs from the SIGKILL until another session gets the lock on that row.
import { randomBytes } from 'node:crypto';
import { cpus, loadavg } from 'node:os';
import { setTimeout as pause } from 'node:timers/promises';
import { createDatabases, startNode, startProxies } from '../test/cluster/nodes.js';
import { startMariadb, startNats, startPostgres } from '../test/support/servers.js';

const rounds = Number(process.argv[2] ?? 5);
if (!Number.isInteger(rounds) || rounds < 1 || rounds > 100) throw new Error('Give 1 to 100 rounds.');
const [postgres, mariadb, nats] = await Promise.all([startPostgres(), startMariadb(), startNats()]);
const proxies = await startProxies({ postgres, mariadb });
const secret = randomBytes(32).toString('hex');

async function measure(withChannel) {
  const databases = await createDatabases({ postgres, mariadb });
  let started = 0;
  const start = () => {
    const cluster = { servers: nats.url, secret, memberName: `node${++started}` };
    return startNode(proxies, databases, withChannel ? { cluster } : {});
  };
  const nodes = [await start(), await start()];
  const times = [];
  for (let round = 0; round < rounds; round++) {
    nodes.push(await start());
    const victim = nodes.shift();
    for (const node of nodes) await node.ask('start');
    // So that the kill falls anywhere between two passes.
    await pause(1000 + Math.random() * 4000);
    const kill = await victim.holdCommit(`held ${round}`);
    const killedAt = performance.now();
    await kill();
    const rows = await databases.mariadb.query(`select id from entries where id = 'held ${round}' for update wait 60`);
    times.push(performance.now() - killedAt);
    if (rows.length !== 1) throw new Error('A decided transfer was not committed.');
    for (const node of nodes) await node.ask('stop');
  }
  await Promise.all(nodes.map((node) => node.child.kill()));
  const seconds = times.sort((a, b) => a - b).map((ms) => (ms / 1000).toFixed(2));
  return {
    fastest: seconds[0],
    median: seconds[times.length >> 1],
    slowest: seconds.at(-1),
    load: loadavg()[0].toFixed(1),
  };
}

console.log(
  `Seconds until the locks are gone: ${rounds} rounds, ${cpus().length} x ${cpus()[0]?.model}, Node.js ${process.version}`,
);
console.table({ 'with the channel': await measure(true), 'without it': await measure(false) });
await Promise.all([...Object.values(proxies), postgres, mariadb, nats].map((server) => server.stop()));
