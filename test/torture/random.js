import { createHash } from 'node:crypto';

/** The same `seed` gives the same draws, on any machine. */
export function randomFrom(seed) {
  let drawn = 0;
  const fraction = () => createHash('sha256').update(`${seed}/${drawn++}`).digest().readUInt32BE() / 2 ** 32;
  const between = (low, high) => low + Math.floor(fraction() * (high - low + 1));
  return { between, chance: (share) => fraction() < share, pick: (list) => list[between(0, list.length - 1)] };
}
