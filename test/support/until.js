import { setTimeout as pause } from 'node:timers/promises';

/**
 * Calls `condition` until it gives a truthy value, and returns that value. A throw counts as "not yet", and the
 * last one is the cause of the timeout's error. `options` is `{ what, timeoutMs, intervalMs }`, or `what` alone.
 */
export async function until(condition, options = {}) {
  const settings = typeof options === 'string' ? { what: options } : options;
  const { what = String(condition), timeoutMs = 60_000, intervalMs = 25 } = settings;
  const start = performance.now();
  const deadline = start + timeoutMs;
  let cause;
  do {
    try {
      const value = await condition();
      if (value) return value;
      cause = undefined;
    } catch (error) {
      cause = error;
    }
    // A look may cost a connection, so a long wait looks less often.
    await pause(Math.max(intervalMs, Math.min(250, (performance.now() - start) / 8)));
  } while (performance.now() < deadline);
  throw new Error(`Waited ${timeoutMs} ms in vain for: ${what}`, { cause });
}
