import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { until } from './until.js';

/** A short-lived process spends more on optimising its code than that saves. */
export const quickStart = ['--no-opt'];

const alive = new Set();
process.once('exit', () => {
  for (const child of alive) child.kill('SIGKILL');
});

function matches(value, wanted) {
  if (typeof wanted === 'function') return wanted(value);
  if (wanted instanceof RegExp) return wanted.test(value);
  return wanted === undefined || value === wanted;
}

/**
 * Runs a Node.js script (a path or a file URL) with `args`. `env` adds to this process's environment, and
 * `execArgv` goes to Node.js. The script can use `process.send` and `process.on('message')`.
 */
export function startChild(script, { args = [], env = {}, execArgv = [], cwd } = {}) {
  const path = script instanceof URL ? fileURLToPath(script) : script;
  const orphanGuard = new URL('die-with-parent.js', import.meta.url).href;
  const child = spawn(process.execPath, [...quickStart, '--import', orphanGuard, ...execArgv, path, ...args], {
    cwd,
    env: { ...process.env, ...env },
    stdio: ['pipe', 'pipe', 'pipe', 'ipc'],
  });
  const lines = [];
  const messages = [];
  let stderr = '';
  let ended = false;
  alive.add(child);
  createInterface({ input: child.stdout }).on('line', (line) => lines.push(line));
  child.stderr.setEncoding('utf8').on('data', (text) => {
    stderr += text;
  });
  child.stdin.on('error', () => {});
  child.on('message', (message) => messages.push(message));
  const exited = new Promise((resolve) => {
    child.once('close', (code, signal) => {
      ended = true;
      alive.delete(child);
      resolve({ code, signal });
    });
  });

  async function first(list, wanted, options) {
    const index = () => list.findIndex((value) => matches(value, wanted));
    await until(() => ended || index() >= 0, { what: `${wanted} from ${path}`, ...options }).catch((error) => {
      throw new Error(`${error.message}\n${stderr}`);
    });
    if (index() < 0) throw new Error(`${path} ended before it sent ${wanted}\n${stderr}`);
    return list[index()];
  }

  return {
    pid: child.pid,
    stdin: child.stdin,
    /** The lines of standard output so far. */
    lines,
    /** The messages so far. */
    messages,
    get stderr() {
      return stderr;
    },
    /** Resolves with `{ code, signal }` once all output has been read. */
    exited,
    /** The first line, past or future, that equals a string, matches a pattern or satisfies a function. */
    line: (wanted, options) => first(lines, wanted, options),
    /** The same for messages. */
    message: (wanted, options) => first(messages, wanted, options),
    send: (message) => child.send(message, () => {}),
    kill(signal = 'SIGKILL') {
      child.kill(signal);
      return exited;
    },
    freeze: () => child.kill('SIGSTOP'),
    thaw: () => child.kill('SIGCONT'),
  };
}
