// Ends one server and removes its folder when standard input closes, so also when the test process is killed.
// Each line of input is the server's current process id, or 0 while it is down.
import { rmSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { endTree } from './process-tree.js';

const [dir, signal] = process.argv.slice(2);
let pid = 0;
for await (const line of createInterface({ input: process.stdin })) pid = Number(line);
if (pid > 0) await endTree(pid, signal);
rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
