// Prints what importing the package takes, and what an open transaction holds. Run with --expose-gc and a folder.
const start = performance.now();
const { TransactionManager } = await import('unanim');
const importMs = performance.now() - start;

const count = 20_000;
const tm = await TransactionManager.open({ log: { dir: process.argv[2] } });
function heapUsed() {
  globalThis.gc();
  return process.memoryUsage().heapUsed;
}

let end;
const ended = new Promise((resolve) => {
  end = resolve;
});
const before = heapUsed();
const open = Array.from({ length: count }, () => tm.transaction(async () => await ended));
const transactionBytes = (heapUsed() - before) / count;
end();
await Promise.all(open);
await tm.close();
console.log(JSON.stringify({ importMs, transactionBytes }));
