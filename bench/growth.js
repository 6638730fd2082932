// Shows that the heap, the log folder and the decision table stay flat. Build first, then:
//   node --expose-gc bench/growth.js [--transactions 200000] [--log folder|table]
import { mkdtempSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Command, Option } from 'commander';
import { TransactionManager } from 'unanim';
import { startMariadb, startPostgres } from '../test/support/servers.js';
import { table } from '../test/torture/report.js';

const callers = 16;
const samples = 10;
const declineEvery = 20;
const looksPerSample = 40;
/** How far the second half's peak may lie above the first half's. One leaked entry a transaction is far more. */
const slack = { heapKiB: 1024, folderKiB: 256, folderFiles: 1, tableRows: 1000 };
const titles = { heapKiB: 'Heap, KiB', folderKiB: 'Folder, KiB', folderFiles: 'Files', tableRows: 'Table rows' };

const command = new Command('node --expose-gc bench/growth.js')
  .option('--transactions <n>', 'for each log', Number, 200_000)
  .addOption(new Option('--log <kinds...>').choices(['folder', 'table']).default(['folder', 'table']))
  .parse();
const { transactions, log: logs } = command.opts();
if (!globalThis.gc) command.error('Run it with node --expose-gc, so that it can collect before it measures.');
// With fewer, the first half would end before the log file's first compaction.
if (!(transactions > 0 && transactions % 40_000 === 0)) command.error('--transactions takes a multiple of 40000.');

async function createAccounts(server) {
  const database = await server.createDatabase();
  const rows = Array.from({ length: callers }, (_, id) => `(${id}, 0)`);
  await database.query(`create table accounts (id int primary key, balance int); insert into accounts values ${rows}`);
  return database;
}

async function transferMany(tm, count) {
  const declined = new Error('declined');
  let left = count;
  async function call(_, id) {
    while (left > 0) {
      const declines = left-- % declineEvery === 0;
      const work = async () => {
        await tm.datasource('postgres').query('update accounts set balance = balance - 1 where id = $1', [id]);
        await tm.datasource('mariadb').query('update accounts set balance = balance + 1 where id = ?', [id]);
        if (declines) throw declined;
      };
      await tm.transaction(work).catch((error) => {
        if (error !== declined) throw error;
      });
    }
  }
  await Promise.all(Array.from({ length: callers }, call));
}

async function sizeOfLog(kind, dir, database) {
  if (kind === 'table') {
    return { tableRows: (await database.query('select count(*)::int as n from unanim_decisions'))[0].n };
  }
  const sizes = readdirSync(dir).map((name) => statSync(join(dir, name), { throwIfNoEntry: false })?.size ?? 0);
  return { folderKiB: Math.round(sizes.reduce((a, b) => a + b) / 1024), folderFiles: sizes.length };
}

async function measure(kind, servers, dir) {
  const [postgres, mariadb] = await Promise.all(servers.map(createAccounts));
  const datasource = ({ url }) => ({ url, pool: { max: callers } });
  const tm = await TransactionManager.open({
    datasources: { postgres: datasource(postgres), mariadb: datasource(mariadb) },
    log: kind === 'table' ? { datasource: 'postgres' } : { dir },
  });
  const series = [];
  for (let sample = 1; sample <= samples; sample++) {
    // A log fills and empties in turns, so a sample is the peak of many looks.
    const peak = {};
    for (let look = 0; look < looksPerSample; look++) {
      await transferMany(tm, transactions / samples / looksPerSample);
      for (const [key, value] of Object.entries(await sizeOfLog(kind, dir, postgres))) {
        peak[key] = Math.max(peak[key] ?? 0, value);
      }
    }
    globalThis.gc();
    series.push({ heapKiB: Math.round(process.memoryUsage().heapUsed / 1024), ...peak });
    console.error(`${kind}: ${(sample * transactions) / samples} transactions, ${JSON.stringify(series.at(-1))}`);
  }
  await tm.close();

  const due = transactions - transactions / declineEvery;
  for (const database of [postgres, mariadb]) {
    const [{ moved }] = await database.query('select abs(sum(balance)) as moved from accounts');
    if (Number(moved) !== due) throw new Error(`${due} transfers committed, but a database shows ${moved}.`);
  }
  const peakOf = (some, key) => Math.max(...some.map((sample) => sample[key]));
  const growth = (key) => peakOf(series.slice(samples / 2), key) - peakOf(series.slice(0, samples / 2), key);
  return { series, grew: Object.keys(series[0]).filter((key) => growth(key) > slack[key]) };
}

const dir = mkdtempSync(join(tmpdir(), 'unanim-growth-'));
process.once('exit', () => rmSync(dir, { recursive: true, force: true }));
process.once('SIGINT', () => process.exit(130));
const servers = await Promise.all([startPostgres(), startMariadb()]);
const results = {};
for (const kind of new Set(logs)) results[kind] = await measure(kind, servers, dir);
await Promise.all(servers.map((server) => server.stop()));

for (const [kind, { series, grew }] of Object.entries(results)) {
  const rows = series.map((sample, index) => [((index + 1) * transactions) / samples, ...Object.values(sample)]);
  const head = ['Transactions', ...Object.keys(series[0]).map((key) => titles[key])];
  console.error(
    `\nLog in a ${kind}: ${grew.length > 0 ? `${grew.join(', ')} grew` : 'flat'}\n\n${table([head, ...rows])}`,
  );
  if (grew.length > 0) process.exitCode = 1;
}
console.log(JSON.stringify({ transactions, ...results }));
