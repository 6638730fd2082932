// `npm run bench`. docs/performance.md gives the method.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Command, Option } from 'commander';
import { startMariadb, startPostgres } from '../../test/support/servers.js';
import { cases } from './cases.js';
import { chart } from './chart.js';
import { contest, hasBitronix, median, sum } from './contest.js';
import { watchSteal } from './cpu.js';
import { figures, ratios } from './report.js';
import { createBank } from './work.js';

const names = [...Object.keys(cases), 'footprint'];
const command = new Command('npm run bench --')
  .addOption(new Option('--cases <names...>').choices(names).default(names, 'all'))
  .option('--rounds <n>', 'after the warm-up', Number, 9)
  .option('--seconds <n>', 'for each contender in each round', Number, 1)
  .option('--chart <file>', 'draws the two-database cases as SVG')
  .parse();
const options = command.opts();
if (!(Number.isInteger(options.rounds) && options.rounds >= 1 && options.rounds <= 100)) {
  command.error('--rounds takes a whole number from 1 to 100.');
}
if (!(options.seconds >= 0.1 && options.seconds <= 60)) command.error('--seconds takes a number from 0.1 to 60.');
const charted = ['loopback', 'delayed'].filter((name) => options.cases.includes(name));
if (options.chart && charted.length === 0) command.error('--chart needs the case "loopback" or "delayed".');

const scratch = mkdtempSync(join(tmpdir(), 'unanim-bench-'));
process.once('exit', () => rmSync(scratch, { recursive: true, force: true }));
process.once('SIGINT', () => process.exit(130));

// The servers' stock sizes. The tests make them smaller.
const servers = {
  postgres: await startPostgres({ walSegmentMiB: 16, settings: { shared_buffers: '128MB', max_wal_size: '1GB' } }),
  mariadb: await startMariadb({ settings: { innodb_buffer_pool_size: '128M', innodb_log_file_size: '96M' } }),
};
const banks = [];
async function banksOf(count) {
  while (banks.length < count) {
    const engine = banks.length % 2 ? 'mariadb' : 'postgres';
    banks.push(await createBank(servers[engine], engine));
  }
  return banks.slice(0, count);
}

function footprint() {
  const script = fileURLToPath(new URL('footprint.js', import.meta.url));
  const runs = Array.from({ length: 5 }, () =>
    JSON.parse(execFileSync(process.execPath, ['--expose-gc', script, join(scratch, 'footprint')])),
  );
  const [importMs, bytes] = ['importMs', 'transactionBytes'].map((key) => median(runs.map((run) => run[key])));
  return `Importing the package: ${Math.round(importMs)} ms (aim: 150). An open transaction: ${Math.round(bytes)} bytes (aim: 4096).`;
}

const versionOf = async (server) => Object.values((await server.query('select version()'))[0])[0].match(/[\d.]+/)[0];
console.log(
  `Node.js ${process.versions.node}, PostgreSQL ${await versionOf(servers.postgres)}, ` +
    `MariaDB ${await versionOf(servers.mariadb)}, ${availableParallelism()} cores. ` +
    `${options.rounds} rounds of ${options.seconds} s.`,
);
if (!hasBitronix) {
  console.log(
    "Bitronix is left out. It needs a JDK, and Debian's libbtm-java, libpostgresql-jdbc-java, libmariadb-java and libgeronimo-jta-1.2-spec-java.",
  );
}

const results = {};
for (const name of new Set(options.cases)) {
  if (name === 'footprint') {
    console.log(`\n## Footprint\n\n${footprint()}`);
    continue;
  }
  const plan = await cases[name]({ pair: await banksOf(2), banksOf });
  console.log(`\n## ${plan.title}\n`);
  const stolen = watchSteal();
  results[name] = { ...plan, samples: await contest(plan.contenders, plan.clients, { ...options, scratch, servers }) };
  console.log(`${figures(results[name])}\n\n${ratios(results[name])}\n\nThe balances are right.`);
  console.log(`The host withheld ${Math.round(100 * stolen())}% of the processors' time.`);
  const relays = plan.contenders.flatMap((contender) => contender.relays ?? []);
  const total = (key) => sum(relays.map((relay) => relay[key]));
  if (relays.length > 0)
    console.log(`A request was held for ${(total('heldMs') / total('held')).toFixed(1)} ms on average.`);
}
if (options.chart) writeFileSync(options.chart, chart(charted.map((name) => results[name])));
await Promise.all(Object.values(servers).map((server) => server.stop()));
