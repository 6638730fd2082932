import { execFile } from 'node:child_process';
import { copyFileSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { transactional } from '../../src/index.js';
import { newDatabase, newFolder, openManager } from '../support/manager.js';
import { startPostgres } from '../support/servers.js';

const root = fileURLToPath(new URL('../..', import.meta.url));
let postgres;
beforeAll(async () => {
  postgres = await startPostgres();
});
afterAll(() => postgres.stop());

async function compile(flags, finished) {
  const cwd = newFolder(finished);
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(root, join(cwd, 'node_modules/unanim'));
  copyFileSync(new URL('decorated.ts', import.meta.url), join(cwd, 'decorated.mts'));
  const common = ['--strict', '--skipLibCheck', '--target', 'es2022', '--module', 'nodenext'];
  await promisify(execFile)(join(root, 'node_modules/.bin/tsc'), [...common, ...flags, 'decorated.mts'], { cwd }).catch(
    (error) => expect.fail(error.stdout),
  );
  return import(join(cwd, 'decorated.mjs'));
}

test.concurrent.for([
  ['standard', []],
  ['legacy', ['--experimentalDecorators']],
])('a %s decorator runs its method in a transaction', async ([, flags], { onTestFinished }) => {
  const [a, { classesFor }] = await Promise.all([newDatabase(postgres), compile(flags, onTestFinished)]);
  const tm = await openManager({ datasources: { a: a.url } }, onTestFinished);
  const { Ledger } = classesFor(tm);

  expect(await new Ledger(tm).add(1)).toBe('add');
  await expect(new Ledger(tm).add(2, true)).rejects.toThrow('refused');
  expect(await a.ids()).toEqual([1, 101, 102]);
  expect(await Ledger.status()).toBe('active');
  expect([Ledger.prototype.add.name, Ledger.prototype.add.length]).toEqual(['add', 1]);
  await expect(new Ledger(undefined).add(3)).rejects.toThrow('on add() returned no TransactionManager');
});

test('what another decorator put on the method can still be found', () => {
  const value = Object.assign(async () => {}, { route: '/transfers' });
  expect(transactional(() => undefined)({}, 'transfer', { value }).value.route).toBe('/transfers');
});

test('a wrong use fails where the class is defined', () => {
  const method = async () => {};
  const decorate = transactional(() => undefined);
  expect(() => transactional()).toThrow('needs a manager');
  expect(() => transactional(method, { kind: 'method', name: 'add' })).toThrow('needs a manager');
  expect(() => transactional({}, 'add', { value: method })).toThrow('needs a manager');
  expect(() => transactional(() => undefined, { retry: 3 })).toThrow(/no such option.*retries/s);
  expect(() => decorate(method, { kind: 'getter', name: 'total' })).toThrow('total is none');
  expect(() => decorate({}, 'total', undefined)).toThrow('total is none');
});
