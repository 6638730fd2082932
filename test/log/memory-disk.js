// A one-folder disk in memory that can lose power, and whose failed flushes behave as those of Linux do: the bytes
// stay readable, but no later flush writes them.
import { basename } from 'node:path';
import { systemError } from './file-store.js';

const sectorBytes = 512;

function overlaid(base, bytes, at) {
  const result = Buffer.concat([base], Math.max(base.length, at + bytes.length));
  bytes.copy(result, at);
  return result;
}

export function memoryMachine(random) {
  let names = new Map();
  let durableNames = new Map();
  const processes = new Set();

  function writeBack(inode, chance) {
    for (const at of inode.dirty) {
      if (random() < chance) inode.durable = overlaid(inode.durable, inode.cache.subarray(at, at + sectorBytes), at);
    }
    inode.dirty.clear();
  }

  function flush(inode) {
    writeBack(inode, 1);
    inode.durable = inode.durable.subarray(0, inode.cache.length);
  }

  /** The disk as one process sees it. Each call may fail or kill that process, by the chance `faultRate`. */
  function newProcess() {
    const locks = new Set();
    const self = {
      isDead: false,
      kill() {
        self.isDead = true;
        for (const inode of locks) inode.holder = undefined;
        locks.clear();
      },
    };
    const strikes = () => random() < machine.faultRate;
    const calls = (methods) =>
      Object.fromEntries(
        Object.entries(methods).map(([name, method]) => [
          name,
          async (...args) => {
            if (strikes()) self.kill();
            if (self.isDead) throw new Error('This process was killed');
            return method(...args);
          },
        ]),
      );
    const fileOf = (inode) => {
      const holder = {};
      return calls({
        read: (at = 0, length = Number.POSITIVE_INFINITY) => Buffer.from(inode.cache.subarray(at, at + length)),
        write(bytes, at) {
          const fault = strikes() ? ['kill', 'EIO', 'ENOSPC'][Math.floor(random() * 3)] : undefined;
          const arrived = fault && random() < 0.5 ? bytes.subarray(0, Math.floor(random() * bytes.length)) : bytes;
          inode.cache = overlaid(inode.cache, arrived, at);
          for (let sector = at - (at % sectorBytes); sector < at + arrived.length; sector += sectorBytes) {
            inode.dirty.add(sector);
          }
          if (!fault) return flush(inode);
          if (fault === 'kill') self.kill();
          else writeBack(inode, 0.5);
          throw systemError(fault);
        },
        truncate(length) {
          inode.cache = inode.cache.subarray(0, length);
          inode.dirty.add(length - (length % sectorBytes));
        },
        flush: () => flush(inode),
        tryLock() {
          inode.holder ??= holder;
          if (inode.holder === holder) locks.add(inode);
          return inode.holder === holder;
        },
        isAt: (path) => names.get(basename(path)) === inode,
        close() {
          if (inode.holder === holder && locks.delete(inode)) inode.holder = undefined;
        },
      });
    };
    self.disk = calls({
      makeDir() {},
      list: () => [...names.keys()],
      open: (path) => names.get(basename(path)) && fileOf(names.get(basename(path))),
      create(path) {
        const empty = { cache: Buffer.alloc(0), durable: Buffer.alloc(0), dirty: new Set() };
        if (!names.has(basename(path))) names.set(basename(path), empty);
        return fileOf(names.get(basename(path)));
      },
      rename(from, to) {
        if (!names.has(basename(from))) throw systemError('ENOENT');
        names.set(basename(to), names.get(basename(from)));
        names.delete(basename(from));
      },
      remove: (path) => void names.delete(basename(path)),
      flushDir() {
        if (strikes()) throw systemError(random() < 0.5 ? 'EIO' : 'ENOSPC');
        durableNames = new Map(names);
      },
    });
    processes.add(self);
    return self;
  }

  const machine = {
    faultRate: 0,
    newProcess,
    losePower() {
      for (const each of processes) each.kill();
      processes.clear();
      if (random() < 0.5) durableNames = names;
      names = new Map(durableNames);
      for (const inode of names.values()) {
        writeBack(inode, 0.5);
        inode.cache = inode.durable;
      }
    },
  };
  return machine;
}
