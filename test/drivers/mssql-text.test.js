import { describe, expect, test } from 'vitest';
import { mssqlDriver } from '../../src/drivers/mssql/driver.js';
import { findWrite } from '../../src/drivers/mssql/lexer.js';

describe('findTransactionEnd', () => {
  test.each([
    ['commit', 'COMMIT'],
    ['update t set a = 1 commit tran', 'COMMIT'],
    ['select 1commit', 'COMMIT'],
    ["select 'it''s' /* a /* nested */ comment */ commit", 'COMMIT'],
    ["select [a]]'b] commit", 'COMMIT'],
    ["select '\\' commit", 'COMMIT'],
    ['-- note\rcommit', 'COMMIT'],
    ['if @@error <> 0 rollback', 'ROLLBACK'],
    ['rollback work', 'ROLLBACK'],
    ['ROLLBACK TRANSACTION;', 'ROLLBACK'],
    ['begin rollback tran end', 'ROLLBACK'],
    ['rollback transaction\ninsert into t values (1)', 'ROLLBACK'],
    ['begin /**/ tran', 'BEGIN TRANSACTION'],
    ['begin distributed transaction', 'BEGIN TRANSACTION'],
  ])('finds the end in %j', (sql, words) => expect(mssqlDriver.findTransactionEnd(sql)).toBe(words));

  test.each([
    'select commit_id, @commit, #rollback, écommit, a$commit from commits',
    'select [commit], "rollback", N\'commit\'',
    'select [a]] commit]',
    '/* /* */ commit */ select 1',
    'save transaction mine; rollback transaction mine',
    'rollback tran [mine]',
    'begin try select @@trancount end try begin catch end catch',
    'create or alter procedure p as begin tran commit',
    "select 'never closed, commit",
  ])('lets %j pass', (sql) => expect(mssqlDriver.findTransactionEnd(sql)).toBeUndefined());

  test.each(['/*', '[]]', "'", '-'])('gets through megabytes of %j', (piece) => {
    expect(mssqlDriver.findTransactionEnd(`commit ${piece.repeat(1_000_000)}`)).toBe('COMMIT');
  });
});

test.each([
  ['select 1 update t set a = 1', 'UPDATE'],
  ['with c as (select 1 a) delete from t', 'DELETE'],
  ['select a into copy from t', 'INTO'],
  ['insert into #t select 1; truncate table t', 'TRUNCATE'],
  ["select 'insert', [update], deleted_at from t inner merge join u on 1 = 1", undefined],
  ['select a into #t from t; insert into @v values (1); drop table if exists #t', undefined],
])('the write in %j is %s', (sql, word) => expect(findWrite(sql)).toBe(word));

test.each([
  [{ number: 1205, class: 13 }, 'deadlock'],
  [{ number: 3960 }, 'serialization'],
  [{ number: 2601 }, 'duplicate'],
  [{ number: 3906 }, 'readOnly'],
  [{ number: 229 }, 'denied'],
  [{ number: 40197 }, 'fatal'],
  [{ number: 50000, class: 20 }, 'fatal'],
  [{ code: 'ECONNRESET' }, 'fatal'],
  [{ code: 'ECANCEL' }, undefined],
  [{ number: 547, class: 16 }, undefined],
  [new AggregateError([{ number: 3621 }, { number: 2627 }]), 'duplicate'],
  [new AggregateError([{ number: 2627 }, { number: 596 }]), 'fatal'],
  [null, undefined],
])('%j is classified as %s', (error, kind) => expect(mssqlDriver.classify(error)).toBe(kind));
