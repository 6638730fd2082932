import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, lstatSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { giveToServerUser } from './programs.js';

export const run = promisify(execFile);

function cacheFolder() {
  const cache = join(tmpdir(), `unanim-templates-${process.getuid()}`);
  mkdirSync(cache, { recursive: true });
  // Programs are run from here, and anybody can make a folder of this name.
  if (lstatSync(cache).uid !== process.getuid()) throw new Error(`${cache} belongs to another user. Remove it.`);
  chmodSync(cache, 0o755);
  return cache;
}

/** A folder that `fill` makes once for each `key`. Processes may race for it: the first to finish wins. */
export async function template(key, fill) {
  const cache = cacheFolder();
  const dir = join(cache, createHash('sha256').update(`${key}${fill}`).digest('hex').slice(0, 16));
  if (existsSync(dir)) return dir;
  const draft = mkdtempSync(join(cache, 'draft-'));
  try {
    giveToServerUser(draft);
    await fill(draft);
    renameSync(draft, dir);
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    if (!existsSync(dir)) throw error;
  }
  return dir;
}

/** Copies a folder with its owners and modes. */
export async function copyFolder(from, to) {
  await run('cp', ['-RPp', from, to]);
}
