import { expect, test } from 'vitest';
import { startChild } from '../support/child.js';

test('the descriptor example commits in both databases, and rolls back in both', async () => {
  const example = startChild(new URL('../../examples/descriptor/main.js', import.meta.url));
  expect([(await example.exited).code, example.stderr]).toEqual([0, '']);
  expect(example.lines).toEqual(['Committed: 1 order(s), 1 invoice(s)', 'Rolled back: 1 order(s), 1 invoice(s)']);
});
