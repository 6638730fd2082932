// Preloaded into each child. The timer is unreferenced, so a child still shows whether it exits by itself.
const parent = process.ppid;
setInterval(() => {
  if (process.ppid !== parent) process.kill(process.pid, 'SIGKILL');
}, 1000).unref();
