import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { inspectConfig } from '../../src/operations.js';
import { newFolder, useServers } from '../support/manager.js';
import { until } from '../support/until.js';
import { both, newScene, unanim } from './scene.js';

const servers = useServers();
const contentsOf = (dir) => readdirSync(dir).map((name) => [name, readFileSync(join(dir, name), 'latin1')]);

test('finds what a killed process left and who waits for it, changes nothing by looking, and recovers it', async () => {
  const scene = await newScene(servers);
  const { decided, undecided } = await scene.strand();
  const before = contentsOf(scene.dir);
  const blocked = [
    scene.postgres.query('insert into entries values (2)'),
    scene.mariadb.query('insert into entries values (2)'),
  ];
  const operator = await scene.operator();
  await until(async () => new Set((await operator.list()).waiters.map(({ resource }) => resource)).size === 2, {
    intervalMs: 200,
  });

  const list = await scene.run('list');
  expect(list.code).toBe(3);
  expect(list.stdout).toMatch(new RegExp(`${decided} +recoverable +\\d+ s +commit +mariadb +up to 1`));
  expect(list.stdout).toMatch(new RegExp(`${undecided} +recoverable +\\d+ s +abort +postgres, mariadb +up to 2`));
  const [xid] = await scene.postgres.prepared();
  const [show, dryRun] = await Promise.all([scene.run('show', xid), scene.run('recover', '--dry-run', '--json')]);
  expect(show.stdout).toMatch(/postgres +\d+ +\w+ +\d+ s +this transaction +insert into entries values \(2\)/);
  expect(show.stdout).toMatch(/mariadb .* some prepared branch +insert into entries values \(2\)/);
  expect(dryRun.json).toMatchObject({
    version: 1,
    dryRun: true,
    committed: [{ transactionId: decided }],
    rolledBack: [{}, {}],
  });
  expect(contentsOf(scene.dir)).toEqual(before);
  expect((await scene.state()).prepared).toBe(3);

  const recover = await scene.run('recover');
  expect([recover.code, recover.stdout]).toEqual([
    0,
    expect.stringContaining('1 branch committed, 2 rolled back, 0 in doubt'),
  ]);
  await Promise.all(blocked);
  expect(await scene.state()).toEqual(both(1, 2));
  expect((await operator.list()).transactions).toEqual([]);
});

test('resolves beside a running application, asks for force where the log disagrees, and keeps a record', async () => {
  const scene = await newScene(servers, { log: 'postgres' });
  const tm = await scene.open();
  scene.hasOtherOwner = true;
  const { decided, undecided } = await scene.strand();

  const [against, unlogged, missing] = await Promise.all([
    scene.run('resolve', decided, '--rollback'),
    scene.run('resolve', undecided, '--commit', '--json'),
    scene.run('resolve', `${decided}0`, '--rollback'),
  ]);
  expect([against.code, against.stderr]).toEqual([4, expect.stringMatching(/Its commit is logged.*\n.*--force/)]);
  expect([unlogged.code, unlogged.json.error.code, missing.code]).toEqual([4, 'FORCE_NEEDED', 5]);

  expect((await scene.run('resolve', decided, '--commit', '--reason', 'ticket 7', '--who', 'Ada')).code).toBe(0);
  expect(await scene.state()).toEqual({ ...both(1), prepared: 1 });
  const forced = await scene.run('resolve', undecided, '--commit', '--force', '--reason', '\u001b[2Jseen');
  expect([forced.code, forced.stdout]).toEqual([0, expect.stringContaining(`unanim forget ${undecided}`)]);
  expect((await tm.recover()).heuristic).toMatchObject([{ transactionId: undecided }]);
  expect((await scene.run('forget', undecided)).code).toBe(0);

  const [list, acts] = await Promise.all([scene.run('list', '--json'), scene.run('acts')]);
  expect([list.code, list.json.transactions]).toEqual([0, []]);
  expect(acts.stdout.trim().split('\n').slice(1)).toEqual([
    expect.stringMatching(/^20\S+Z +\S+@\S+ +forget +un1/),
    expect.stringMatching(/commit by force .* \\u001b\[2Jseen$/),
    expect.stringMatching(/Ada \(\S+@\S+\) +commit .* ticket 7$/),
  ]);
  await tm.transaction(async () => {
    await tm.datasource('postgres').query('insert into entries values (3)');
    await tm.datasource('mariadb').query('insert into entries values (3)');
  });
  expect(await scene.state()).toEqual({ postgres: [1, 3], mariadb: [1, 2, 3], prepared: 0 });
});

test('a command with the wrong folder or database makes no log there, and schema prints a table that works', async () => {
  const [folder, table] = [await newScene(servers), await newScene(servers, { log: 'mariadb' })];
  const [noFolder, noTable, schema] = await Promise.all([
    folder.run('recover'),
    table.run('recover'),
    table.run('schema'),
  ]);
  expect([noFolder.code, noFolder.stderr]).toEqual([1, expect.stringContaining('There is no decision log in')]);
  expect(existsSync(folder.dir)).toBe(false);
  expect([noTable.code, noTable.stderr]).toEqual([1, expect.stringContaining('has no table')]);
  expect(await table.mariadb.query("show tables like 'unanim%'")).toEqual([]);

  await table.mariadb.query(schema.stdout);
  const tm = await table.open({ log: { datasource: 'mariadb', createTable: false } });
  expect((await tm.recover()).unreachable).toEqual([]);
});

test('init writes settings that can be read, and never over others', async () => {
  const cwd = newFolder();
  const [none, usage] = await Promise.all([unanim(['list'], { cwd }), unanim(['resolve', 'x'], { cwd })]);
  expect([none.code, none.stderr]).toEqual([1, expect.stringContaining('unanim init')]);
  expect([usage.code, usage.stderr]).toEqual([2, expect.stringMatching(/--commit or --rollback.*Exit codes:/s)]);
  const { json } = await unanim(['init', '--json'], { cwd });
  expect(await inspectConfig(json.file)).toMatchObject({ problems: [], log: { datasource: 'orders' } });
  writeFileSync(json.file, '# mine');
  expect((await unanim(['init'], { cwd })).code).toBe(4);
  expect(readFileSync(json.file, 'utf8')).toBe('# mine');
});

test('wrong usage is JSON where that was asked for, repeats no value of an unknown option, and opens no port', async () => {
  const options = { cwd: newFolder(), timeout: 30_000 };
  const name = 'a\u009b\u200fb.json';
  writeFileSync(join(options.cwd, 'unanim.config.json'), '{}');
  const [json, token, host, config] = await Promise.all([
    unanim(['resolve', 'x', '--json'], options),
    unanim(['serve', '--token=a-secret-of-some-length'], options),
    unanim(['serve', '--host', '', '--port', '70000'], options),
    unanim(['config', name, '--json'], options),
  ]);
  expect([json.code, json.json?.error]).toEqual([2, { code: 'USAGE', message: expect.stringContaining('--commit') }]);
  expect([token.code, token.stderr]).toEqual([2, expect.not.stringContaining('a-secret')]);
  expect([host.code, host.stderr]).toEqual([2, expect.stringMatching(/^error: option '--host/)]);
  expect(config.json.problems[0].file).toContain(name);
  expect(config.stdout).not.toMatch(/[\u009b\u200f]/);
});
