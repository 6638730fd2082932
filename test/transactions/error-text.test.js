import { expect, test } from 'vitest';
import { OutcomeUnknownError } from '../../src/index.js';

test.each(['Connection lost', 'Connection lost.'])(
  'an unknown outcome ends the cause %j with one full stop',
  (text) => {
    const { message } = new OutcomeUnknownError('id', 'The answer was lost', new Error(text));
    expect(message).toContain('The answer was lost: Connection lost. Look at the data');
  },
);
