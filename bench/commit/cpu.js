// Processor times, from Linux's /proc.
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

/** What a server and its child processes have used. */
export function cpuMsOf(server) {
  return msPerTick * server.processes().reduce((total, pid) => total + ticksOf(pid), 0);
}

/** Gives a function for the share of the time since now in which a virtual machine waited for its host's processors. */
export function watchSteal() {
  const read = () => {
    const ticks = readFileSync('/proc/stat', 'latin1').split(/\s+/, 9).slice(1).map(Number);
    return { stolen: ticks[7], all: ticks.reduce((total, each) => total + each) };
  };
  const before = read();
  return () => {
    const after = read();
    return (after.stolen - before.stolen) / (after.all - before.all);
  };
}
