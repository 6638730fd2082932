// What the applications did and were told: one file for each life of a process, one JSON record a line.
import { openSync, readdirSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';

/** A record is with the kernel when the call returns, so a SIGKILL cannot take it back. */
export function openHistory(dir, life) {
  const file = openSync(join(dir, `${life}.history`), 'wx');
  return (record) => {
    const line = Buffer.from(`${JSON.stringify({ ...record, atMs: Date.now() })}\n`);
    if (writeSync(file, line) !== line.length) throw new Error('The history could not be written in full.');
  };
}

/** A last line without its end was cut short by a kill and says nothing. Any other bad line throws. */
export function readHistory(dir) {
  return readdirSync(dir)
    .filter((name) => name.endsWith('.history'))
    .flatMap((name) => {
      const life = name.replace('.history', '');
      const lines = readFileSync(join(dir, name), 'utf8').split('\n').slice(0, -1);
      return lines.map((line) => Object.assign(JSON.parse(line), { life }));
    });
}

/** The parts of an error that the checker goes by. */
export function describeError(error) {
  const { name, code, errno, reason, message = String(error) } = error ?? {};
  return { name, code, errno, reason, message: message.slice(0, 400) };
}
