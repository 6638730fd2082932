// Plants each fault in turn, and prints a line of JSON with the first seed that fails. One process does them all,
// because warming up takes longer than most of the searches.
import { planOf } from './plan.js';
import { planted, uproot } from './planted.js';
import { useLeanRuntime } from './runtime.js';
import { Chance } from './scheduler.js';
import { runSeed } from './world.js';

/** A search ends at the first failure, so the width of its range costs nothing. */
const lastSeed = 20_000;

useLeanRuntime();
Error.stackTraceLimit = 0;
for (const [name, { plant, suits }] of Object.entries(planted)) {
  const result = { name, tried: 0 };
  plant();
  for (let seed = 1; seed <= lastSeed && !result.text; seed++) {
    if (!suits(planOf(new Chance(seed)))) continue;
    const { failure } = await runSeed(seed);
    result.tried++;
    if (failure) Object.assign(result, { seed, text: failure.text });
  }
  uproot();
  // A seed that fails without the fault would prove nothing.
  if (result.text) result.passesWithout = !(await runSeed(result.seed)).failure;
  console.log(JSON.stringify(result));
}
