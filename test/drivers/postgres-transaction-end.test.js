import { expect, test } from 'vitest';
import { findTransactionEnd } from '../../src/drivers/postgres/transaction-end.js';

const body = 'create or replace function f() returns int begin atomic select case when true then 1 end; select 2; end';

test.each([
  ['commit', 'COMMIT'],
  [' Begin;', 'BEGIN'],
  ['start /* x */ transaction', 'START TRANSACTION'],
  ['abort', 'ABORT'],
  ['rollback and chain', 'ROLLBACK'],
  ["prepare transaction 'x'", 'PREPARE TRANSACTION'],
  ['-- note\rcommit', 'COMMIT'],
  ['/* a /* b */ c */end', 'END'],
  ['select 1;;commit', 'COMMIT'],
  ["select '\\'; commit", 'COMMIT'],
  ["select date'\\'; commit", 'COMMIT'],
  ['select a$b$, $1; commit; select a$b$', 'COMMIT'],
  ['select $a$ $$ $a$; commit', 'COMMIT'],
  ['rollback to s; rollback', 'ROLLBACK'],
  ['select begin atomic from t; end', 'END'],
  ['create function f(begin atomic) returns int return 1; end', 'END'],
  ['create procedure p() begin atomic end; commit', 'COMMIT'],
  [`${body}; end`, 'END'],
])('finds the end in %j', (sql, words) => {
  expect(findTransactionEnd(sql)).toBe(words);
});

test.each([
  '',
  'select case when true then 1 end;',
  "select 'it''s; commit'",
  "select E'\\'; commit'",
  "select E'a'\n'\\'; commit'",
  'select 1 as "; commit"',
  'select 1 -- ; commit',
  '/* /* */ ; commit */ select 1',
  'do $x$ begin perform 1; commit; end $x$',
  'rollback to s',
  'ROLLBACK WORK TO SAVEPOINT s',
  'prepare transaction as select 1',
  'commitment',
  "select 'never closed; commit",
  body,
])('finds none in %j', (sql) => {
  expect(findTransactionEnd(sql)).toBeUndefined();
});

test('reads past megabytes of quoted text', () => {
  expect(findTransactionEnd(`select E'${"\\';".repeat(1_000_000)}'; commit`)).toBe('COMMIT');
});
