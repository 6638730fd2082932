import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, mkdtempSync, openSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { killTree, signalTree, treeOf } from './process-tree.js';
import { giveToServerUser, serverUser } from './programs.js';
import { until } from './until.js';

export const host = '127.0.0.1';

/** A free port below the ephemeral range, so that no outgoing connection takes it while its server is down. */
export function freePort() {
  return until(async () => {
    const port = randomInt(10_000, 32_000);
    const probe = createServer().listen(port, host);
    await once(probe, 'listening');
    await once(probe.close(), 'close');
    return port;
  }, 'a free port');
}

/**
 * Runs a server in a temporary folder, on a loopback port.
 * - `prepare(dir)` fills the folder.
 * - `command({ dir, port, ...changes })` gives `[program, ...args]`; `changes` is what `start` was called with.
 * - `ready` matches what the server prints once it serves.
 * - `stopSignal` ends it for good.
 */
export async function startServer({ name, prepare, command, ready, stopSignal = 'SIGKILL' }) {
  const dir = mkdtempSync(join(tmpdir(), `unanim-${name}-`));
  const logFile = join(dir, 'server.log');
  const script = fileURLToPath(new URL('watchdog.js', import.meta.url));
  const watchdog = spawn(process.execPath, [script, dir, stopSignal], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  const cleanedUp = once(watchdog, 'exit');
  watchdog.stdin.on('error', () => {});
  watchdog.unref();
  let running;

  const server = {
    host,
    port: await freePort(),
    dir,
    /** All that the server has printed. */
    log: () => readFileSync(logFile, 'latin1'),
    processes: () => (running ? treeOf(running.pid) : []),

    /** Starts it again, on the same port and data. Does nothing if it runs. */
    async start(changes = {}) {
      if (running) return;
      const output = openSync(logFile, 'a');
      const offset = server.log().length;
      const [program, ...args] = command({ dir, port: server.port, ...changes });
      const env = { PATH: process.env.PATH, LC_ALL: 'C', TMPDIR: dir };
      const child = spawn(program, args, { ...serverUser, cwd: dir, env, stdio: ['ignore', output, output] });
      closeSync(output);
      await once(child, 'spawn');
      child.unref();
      running = child;
      watchdog.stdin.write(`${child.pid}\n`);
      child.once('exit', () => {
        running = undefined;
        watchdog.stdin.write('0\n');
      });
      const printed = () => server.log().slice(offset);
      await until(() => !running || ready.test(printed()), { what: `the start of ${name}`, timeoutMs: 150_000 });
      if (!running) throw new Error(`${name} did not start:\n${printed()}`);
    },

    /** SIGKILL for the server and its children. */
    async kill() {
      if (running) await killTree(running.pid);
      await until(() => !running, `the exit of ${name}`);
    },

    /** SIGSTOP: the kernel still accepts connections and bytes, and nothing answers. */
    async freeze() {
      if (running) signalTree(running.pid, 'SIGSTOP');
    },

    async thaw() {
      if (running) signalTree(running.pid, 'SIGCONT');
    },

    /** Ends it for good and removes its folder. */
    async stop() {
      watchdog.ref();
      watchdog.stdin.end();
      await cleanedUp;
    },
  };

  try {
    giveToServerUser(dir);
    await prepare?.(dir);
    await server.start().catch(async (error) => {
      if (!/already in use/i.test(error.message)) throw error;
      server.port = await freePort();
      await server.start();
    });
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}
