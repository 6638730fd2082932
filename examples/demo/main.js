// Moves money between two databases, kills the application between the two commits, and recovers.
import assert from 'node:assert/strict';
import { TransactionManager } from 'unanim';
import { startChild } from '../../test/support/child.js';
import { findProgram } from '../../test/support/programs.js';
import { startProxy } from '../../test/support/proxy.js';
import { startMariadb, startPostgres } from '../../test/support/servers.js';
import { until } from '../../test/support/until.js';
import { transfer } from './transfer.js';

const hasMariadb = findProgram('mariadbd') && findProgram('mariadb-install-db');
const heading = (text) => console.log(`\n${text}`);
const say = (text) => console.log(`   ${text}`);

heading(`1. Start PostgreSQL for "checking" and ${hasMariadb ? 'MariaDB' : 'a second PostgreSQL'} for "savings".`);
const servers = await Promise.all([
  startPostgres({ embedded: true }),
  hasMariadb ? startMariadb() : startPostgres({ embedded: true }),
]);
const [checking, savings] = await Promise.all(servers.map((server) => server.createDatabase()));
for (const db of [checking, savings]) {
  await db.query('create table account (balance int not null, constraint no_overdraft check (balance >= 0))');
  await db.query('insert into account values (500)');
}

/** Prints what the databases hold, read without unanim, and fails the demo if it is not what was promised. */
async function showBooks(...expected) {
  const rows = await Promise.all([checking, savings].map((db) => db.query('select balance from account')));
  const [first, second] = rows.map(([row]) => row.balance);
  say(`checking ${first} + savings ${second} = ${first + second}`);
  assert.deepEqual([first, second], expected);
}
await showBooks(500, 500);

const settings = {
  datasources: { checking: checking.url, savings: savings.url },
  log: { datasource: 'checking' },
  recovery: { intervalMs: 500, graceMs: 2000 },
};

heading('2. Move 100 from checking to savings, in one transaction.');
const tm = await TransactionManager.open(settings);
await transfer(tm, settings, 100);
await showBooks(400, 600);

heading('3. Try to move 900. Savings takes the deposit, then checking refuses the withdrawal.');
const refusal = await transfer(tm, settings, 900).catch((error) => error);
say(`Rolled back: ${refusal.message}`);
await showBooks(400, 600);
await tm.close();

heading('4. Move 250 in another process, and kill it between the two commits.');
// A proxy holds back the second commit, so that the kill lands at the worst moment.
const proxy = await startProxy(servers[1]);
const secondCommit = proxy.rule({ match: /XA COMMIT|COMMIT PREPARED/i, action: 'hold' });
const datasources = { ...settings.datasources, savings: proxy.route(savings.url) };
const application = startChild(new URL('application.js', import.meta.url), {
  env: { SETTINGS: JSON.stringify({ ...settings, datasources }), AMOUNT: '250' },
});
await Promise.race([secondCommit.hit, application.exited]);
const { signal } = await application.kill('SIGKILL');
await proxy.stop();
assert.equal(signal, 'SIGKILL', application.stderr);
say(`Process ${application.pid} died of ${signal}.`);
await showBooks(150, 600);
const stranded = await savings.prepared();
assert.equal(stranded.length, 1);
say(`The missing 250 is in a prepared branch in savings: ${stranded[0]}`);

heading('5. Start the application again. It finds the decision to commit in its log, and finishes the branch.');
const restarted = await TransactionManager.open(settings);
await until(async () => (await savings.prepared()).length === 0, 'recovery');
await restarted.close();
await showBooks(150, 850);
assert.deepEqual(await checking.prepared(), []);
say('The books balance, and nothing is left prepared.');

await Promise.all(servers.map((server) => server.stop()));
heading('Both servers are stopped and their files are removed. The transaction is in examples/demo/transfer.js.');
