import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { until } from './until.js';

function fromProc(pid) {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const [state, parent] = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    return [{ pid: Number(pid), parent: Number(parent), state }];
  } catch {
    return [];
  }
}

function processes() {
  if (existsSync('/proc/self/stat')) {
    return readdirSync('/proc')
      .filter((name) => /^\d+$/.test(name))
      .flatMap(fromProc);
  }
  return execFileSync('ps', ['-A', '-o', 'pid=,ppid=,state='], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .map(([pid, parent, state]) => ({ pid: Number(pid), parent: Number(parent), state: state[0] }));
}

function send(pid, signal) {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
}

/** The ids of a server's children, and then its own. */
export function treeOf(pid) {
  return [...processes().flatMap((entry) => (entry.parent === pid ? entry.pid : [])), pid];
}

/** Signals a server and its children, and returns their ids. PostgreSQL's children leave its process group. */
export function signalTree(pid, signal) {
  // Stopped first, so that it starts no child between the listing and the signal.
  send(pid, 'SIGSTOP');
  const pids = treeOf(pid);
  for (const each of pids) send(each, signal);
  return pids;
}

function ended(pids, timeoutMs) {
  const gone = () => !processes().some((entry) => pids.includes(entry.pid) && entry.state !== 'Z');
  return until(gone, { what: `the end of processes ${pids}`, timeoutMs });
}

export async function killTree(pid) {
  await ended(signalTree(pid, 'SIGKILL'), 60_000);
}

/** Ends a server with `signal`, also a frozen one, and with SIGKILL if that does not do it. */
export async function endTree(pid, signal) {
  const pids = signalTree(pid, 'SIGCONT');
  send(pid, signal);
  await ended(pids, 10_000).catch(() => killTree(pid));
}
