// Projects in temporary folders outside the checkout, for the checks that install from the registry.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** Gives the command's output, and throws it if the command fails. */
export function run(cwd, [program, ...args], env = {}) {
  const options = { cwd, env: { ...process.env, ...env }, encoding: 'utf8', timeout: 600_000 };
  const { status, stdout, stderr, error } = spawnSync(program, args, options);
  if (status !== 0) throw new Error(`${program} ${args.join(' ')} failed: ${error ?? ''}\n${stdout}${stderr}`);
  return stdout;
}

/** An empty project, removed when this process ends. */
export function newProject() {
  const folder = mkdtempSync(join(tmpdir(), 'unanim-project-'));
  process.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  writeFileSync(join(folder, 'package.json'), '{ "private": true }');
  return folder;
}

/** Packs `dist/` as it is, into `folder`. */
export function pack(folder) {
  const output = run(root, ['npm', 'pack', '--json', '--ignore-scripts', '--pack-destination', folder]);
  const [{ filename, files }] = JSON.parse(output);
  return { tarball: join(folder, filename), files: files.map(({ path }) => path) };
}
