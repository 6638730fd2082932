// What `npm test` and `npm run demo` do first. It runs before `npm ci`, so it imports no package.
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('..', import.meta.url));

export function fail(message) {
  console.error(message);
  process.exit(1);
}

/** Runs a command in the checkout, and ends this process if it fails. */
export function run([program, ...args]) {
  const { status, error } = spawnSync(program, args, { cwd: root, stdio: 'inherit' });
  if (error) fail(`Cannot run ${program}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

export function npm(...args) {
  const cli = process.env.npm_execpath;
  run(cli?.endsWith('npm-cli.js') ? [process.execPath, cli, ...args] : ['npm', ...args]);
}

function versionOf(folder) {
  try {
    return JSON.parse(readFileSync(join(root, folder, 'package.json'), 'utf8')).version;
  } catch {
    return undefined;
  }
}

/** Runs `npm ci` unless what the lockfile names is installed. */
export function installDependencies() {
  const [major, minor] = process.versions.node.split('.').map(Number);
  if (major < 20 || (major === 20 && minor < 19)) {
    fail(`This is Node.js ${process.versions.node}. Install Node.js 20.19 or later.`);
  }
  const { packages } = JSON.parse(readFileSync(join(root, 'package-lock.json'), 'utf8'));
  const locked = Object.entries(packages).filter(([folder, entry]) => folder && !entry.optional);
  if (locked.every(([folder, entry]) => versionOf(folder) === entry.version)) return;
  console.log('Installing the npm packages.');
  npm('ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error');
}
