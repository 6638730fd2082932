// The CPU time that a server and its child processes have used, from Linux's /proc.
import { readFileSync } from 'node:fs';

const msPerTick = 10;

function ticksOf(pid) {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    // Its own user and system time, and those of the children that have ended.
    const times = stat
      .slice(stat.lastIndexOf(')') + 2)
      .split(' ')
      .slice(11, 15);
    return times.reduce((total, each) => total + Number(each), 0);
  } catch {
    return 0;
  }
}

export function cpuMsOf(server) {
  return msPerTick * server.processes().reduce((total, pid) => total + ticksOf(pid), 0);
}
