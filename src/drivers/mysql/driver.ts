// MySQL and MariaDB, through mysql2.
import { UnanimError } from '../../errors.js';
import type { Connection, Driver, LockWait } from '../driver.js';
import { MysqlConnection } from './connection.js';
import { classify } from './failures.js';
import { audit, inspect } from './inspect.js';
import { findTransactionEnd } from './lexer.js';
import { Recovery } from './recovery.js';
import { literal } from './sql.js';
import { table } from './table.js';

/** A named lock has one holder, and a process may have several sessions, some of them dead but not yet noticed. */
const presenceLocks = 16;

const recoveries = new WeakMap<Connection, Recovery>();

export const mysqlDriver: Driver = {
  table,
  classify,
  findTransactionEnd,
  lockWaits,
  connect: (options) => MysqlConnection.open(options),
  inspect: (connection, needs) => inspect(own(connection).wire, needs),
  audit: (connection) => audit(own(connection).wire),

  async announce(connection, owner) {
    const cases = locksOf(owner).map((lock) => `WHEN GET_LOCK(${lock}, 0) THEN 1`);
    const [row] = await own(connection).wire.read(`SELECT CASE ${cases.join(' ')} END AS taken`);
    if (row?.taken !== '1') {
      throw new UnanimError('NOT_ANNOUNCED', `${presenceLocks} other sessions already stand for process ${owner}.`);
    }
  },

  async isPresent(connection, owner) {
    const holders = locksOf(owner).map((lock) => `IS_USED_LOCK(${lock})`);
    const [row] = await own(connection).wire.read(`SELECT COALESCE(${holders.join(', ')}) AS holder`);
    return typeof row?.holder === 'string';
  },

  twoPhase: {
    scan: (connection) => recoveryOn(connection).scan(),
    finish: (connection, branch, verdict) => recoveryOn(connection).finish(branch, verdict),
  },
};

async function lockWaits(connection: Connection): Promise<LockWait[]> {
  const { wire } = own(connection);
  const [waits, waiter, holder] = wire.mariadb
    ? ['information_schema.INNODB_LOCK_WAITS', 'requesting_trx_id', 'blocking_trx_id']
    : ['performance_schema.data_lock_waits', 'REQUESTING_ENGINE_TRANSACTION_ID', 'BLOCKING_ENGINE_TRANSACTION_ID'];
  const rows = await wire.read(
    'SELECT DISTINCT r.trx_mysql_thread_id AS waiter, b.trx_mysql_thread_id AS holder ' +
      `FROM information_schema.INNODB_TRX r JOIN ${waits} w ON w.${waiter} = r.trx_id ` +
      `JOIN information_schema.INNODB_TRX b ON b.trx_id = w.${holder} ` +
      'AND b.trx_mysql_thread_id <> r.trx_mysql_thread_id ' +
      // MariaDB shows 0 as the id of every transaction that has not written, so those cannot be told apart.
      (wire.mariadb ? 'AND r.trx_requested_lock_id = w.requested_lock_id ' : '') +
      // A prepared branch that has left its session shows as thread 0, and the server does not say which it is.
      'WHERE b.trx_id <> 0 AND b.trx_mysql_thread_id <> 0',
  );
  return rows.map((row) => ({ waiter: Number(row.waiter), holder: Number(row.holder) }));
}

function locksOf(owner: string): string[] {
  return Array.from({ length: presenceLocks }, (_, slot) => literal(`unanim.${owner}.present.${slot}`));
}

function recoveryOn(connection: Connection): Recovery {
  const { wire, session } = own(connection);
  const recovery = recoveries.get(connection) ?? new Recovery(wire, session);
  recoveries.set(connection, recovery);
  return recovery;
}

function own(connection: Connection): MysqlConnection {
  if (connection instanceof MysqlConnection) return connection;
  throw new TypeError('The connection was not opened by the MySQL driver.');
}
