import { describe, expect, test } from 'vitest';
import { NotCommitted } from '../../src/drivers/driver.js';
import { mysqlDriver as driver } from '../../src/drivers/mysql/driver.js';
import { judgeSettings } from '../../src/drivers/mysql/inspect.js';
import { configOf } from './mysql-support.js';

describe('findTransactionEnd', () => {
  test.each([
    ['begin', 'BEGIN'],
    [' Begin Work ;', 'BEGIN'],
    ['start/**/transaction read only', 'START TRANSACTION'],
    ['-- note\n# note\n/* select */ commit and chain', 'COMMIT'],
    ['/*!commit*/', 'COMMIT'],
    ['/*M!100100 commit */', 'COMMIT'],
    ['/*!999999 select 1 */ commit', 'COMMIT'],
    ['rollback work', 'ROLLBACK'],
    ["xa end 'x'", 'XA END'],
    ['set autocommit=1', 'SET autocommit'],
    ["SET @a = 'it\\'s', @@session.`autocommit` := 0", 'SET autocommit'],
    ['set @@autocommit = on', 'SET autocommit'],
    ["set password = 'secret'", 'SET PASSWORD'],
    ['set statement lock_wait_timeout = 1 for alter table t force', 'ALTER TABLE'],
    ['lock tables t write', 'LOCK TABLES'],
    ['create table t (id int)', 'CREATE TABLE'],
    ['create or replace view v as select 1', 'CREATE'],
    ['drop table temporary', 'DROP TABLE'],
    ['truncate t', 'TRUNCATE'],
    ['analyze local table t', 'ANALYZE TABLE'],
    ['flush tables', 'FLUSH TABLES'],
  ])('finds it in %j', (sql, words) => expect(driver.findTransactionEnd(sql)).toBe(words));

  test.each([
    '',
    "select 'commit'",
    '/* commit */ update t set autocommit = 1',
    '/* never closed commit',
    '/*! never closed',
    'rollback to savepoint a',
    'rollback work to a',
    'release savepoint a',
    'begin not atomic select 1; end',
    'set @autocommit = 1, @b = @@autocommit',
    "set @a = 'autocommit = 1'",
    'set statement max_statement_time = 1 for select 1 for update',
    'create temporary table t (id int)',
    'create or replace temporary table t (id int)',
    'drop temporary table t',
    'drop prepare s',
    'analyze select 1',
    "load data infile 'f' into table t",
    'checksum table t',
    'xa recover',
  ])('finds none in %j', (sql) => expect(driver.findTransactionEnd(sql)).toBeUndefined());
});

test('classifies by number, through causes, and survives anything thrown', () => {
  const error = (errno, message = '') => Object.assign(new Error(message), { errno });
  const loop = new Error('loop');
  loop.cause = loop;
  expect(driver.classify(new Error('outer', { cause: new NotCommitted(error(1213)) }))).toBe('deadlock');
  expect(driver.classify(error(1020))).toBe('serialization');
  expect(driver.classify(error(1927))).toBe('fatal');
  for (const other of [error(1290, 'the --secure-file-priv option'), error(1399), error(1792), loop, null, 'text']) {
    expect(driver.classify(other)).toBeUndefined();
  }
});

test.each([
  [true, { version: '10.4.30-MariaDB' }, 'error', 'MariaDB 10.5.2'],
  [true, { version: '10.11.2-MariaDB', wsrep_on: 'ON' }, 'error', 'without Galera'],
  [false, { version: '5.6.51' }, 'error', 'MySQL 8.0.30'],
  [false, { version: '8.0.29-log', log_bin: 'ON' }, 'warning', 'MySQL 8.0.30'],
])('objects to preparing on a server with these settings (MariaDB: %s): %j', (mariadb, given, severity, fix) => {
  const settings = { innodb_flush_log_at_trx_commit: '1', max_prepared_stmt_count: '16382', ...given };
  const judge = (prepares) => judgeSettings(mariadb, settings, { config: configOf({}), address: 'db2:3306', prepares });
  expect(judge(true)).toMatchObject([{ severity, fix: expect.stringContaining(fix) }]);
  expect(judge(false)).toEqual([]);
});
