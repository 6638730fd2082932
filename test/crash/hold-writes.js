// Preloaded into the application: stops the write that carries a given transaction's decision to a log file.
import { open } from 'node:fs/promises';

const holds = new Map();
const probe = await open(new URL(import.meta.url));
const fileHandle = Object.getPrototypeOf(probe);
await probe.close();

process.on('message', ({ holdWrite, moment, releaseWrites }) => {
  if (holdWrite) holds.set(holdWrite, { moment });
  if (releaseWrites) for (const hold of holds.values()) hold.release?.();
});

const { write } = fileHandle;
fileHandle.write = async function (...args) {
  const [bytes, offset, length, position] = args;
  const [id, hold] = [...holds].find(([id, { release }]) => !release && bytes.includes(id)) ?? [];
  if (!hold) return write.apply(this, args);

  const part = { before: 0, torn: length >> 1, during: length }[hold.moment];
  const written = await write.call(this, bytes, offset, part, position);
  await new Promise((resolve) => {
    hold.release = resolve;
    process.send({ held: id });
  });
  return part === 0 ? write.apply(this, args) : written;
};
