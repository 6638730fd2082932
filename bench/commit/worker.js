// One contender in a process of its own, since unanim's async context would slow the others' promises too.
// Each line of input is "clients milliseconds", and is answered by a line of JSON. Bitronix.java does the same.
import { createInterface } from 'node:readline';

const { module, name, ...options } = JSON.parse(process.argv[2]);
const once = await (await import(`./${module}.js`))[name](options);

async function run(clients, durationMs) {
  const latencies = [];
  const cpuBefore = process.cpuUsage();
  const start = performance.now();
  async function client() {
    for (let at = performance.now(); at - start < durationMs; ) {
      await once();
      const now = performance.now();
      latencies.push(now - at);
      at = now;
    }
  }
  await Promise.all(Array.from({ length: clients }, client));
  const elapsedMs = performance.now() - start;
  const { user, system } = process.cpuUsage(cpuBefore);
  return { elapsedMs, cpuMs: (user + system) / 1000, latenciesMs: latencies };
}

for await (const line of createInterface({ input: process.stdin })) {
  console.log(JSON.stringify(await run(...line.split(' ').map(Number))));
}
process.exit();
