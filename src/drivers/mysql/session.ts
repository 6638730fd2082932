// Sets a new session up, learns what server it is on, and stops its statements from outside.
import { createHash } from 'node:crypto';
import { isolationSql } from '../../config/isolation.js';
import type { ConnectOptions } from '../driver.js';
import { dial } from './dial.js';
import { errno, errnoOf } from './failures.js';
import { compound, isOn, literal, sessionLock } from './sql.js';
import type { TextRow, Wire } from './wire.js';

const cancelTimeoutMs = 5000;

export interface Session {
  readonly id: number;
  /** The name of the lock that it holds for life. */
  readonly lock: string;
  readonly server: { readonly identity: string; writable: boolean; readonly onePhaseIsDurable: boolean };
  /** Whether a lock wait that times out undoes the whole transaction. */
  readonly timeoutUndoesAll: boolean;
  /** Whether a branch leaves its session when it is prepared, as on MySQL from 8.0.29. */
  readonly detaches: boolean;
}

export const readOnlyColumns = '@@global.read_only AS read_only, @@global.innodb_read_only AS engine_read_only';

export function isWritable(row: TextRow | undefined): boolean {
  return row !== undefined && !isOn(row.read_only) && !isOn(row.engine_read_only);
}

export async function setUp(wire: Wire, options: ConnectOptions): Promise<Session> {
  const lockPrefix = sessionLock(options.service ? `${options.owner}.service` : options.owner, '');
  const set = `SET SESSION ${settings(wire.mariadb, options).join(', ')}`;
  const columns = [
    'CONNECTION_ID() AS id',
    readOnlyColumns,
    '@@log_bin AS log_bin, @@innodb_rollback_on_timeout AS undoes_all',
    wire.mariadb
      ? "CONCAT_WS('/', @@hostname, @@port, @@datadir, @@global.server_id) AS server"
      : '@@server_uuid AS server /*!80029 , @@xa_detach_on_prepare AS detaches */',
  ].join(', ');
  const select = `SELECT ${columns}, GET_LOCK(CONCAT(${literal(lockPrefix)}, CONNECTION_ID()), 0) AS locked LIMIT 1`;

  // A compound statement puts sql_mode back when it ends, so a service session needs a trip for its settings.
  const together = wire.mariadb && !options.service;
  if (!together) await wire.run(set);
  const [row] = await wire.read(together ? compound([set, select]) : select).catch((error: unknown) => {
    // Some Galera releases have no GET_LOCK. They cannot prepare either, so no branch will need the lock.
    if (errnoOf(error) === errno.notSupported) return wire.read(`SELECT ${columns} LIMIT 1`);
    throw error;
  });
  const id = Number(row?.id);
  const server = String(row?.server);
  return {
    id,
    lock: lockPrefix + id,
    server: {
      identity: wire.mariadb ? createHash('sha256').update(server).digest('hex').slice(0, 16) : server,
      writable: isWritable(row),
      // With the binary log on, MariaDB acknowledges XA COMMIT ONE PHASE before InnoDB has flushed it.
      onePhaseIsDurable: !isOn(row?.log_bin),
    },
    timeoutUndoesAll: isOn(row?.undoes_all),
    detaches: isOn(row?.detaches),
  };
}

function settings(mariadb: boolean, { config, service }: ConnectOptions): string[] {
  const isolation = mariadb ? 'tx_isolation' : 'transaction_isolation';
  const list = ['autocommit = 1', 'completion_type = 0'];
  if (!service) {
    if (config.isolation) list.push(`${isolation} = '${isolationSql[config.isolation].replace(' ', '-')}'`);
    return list;
  }
  return [
    ...list,
    // InnoDB refuses to write at READ COMMITTED when the binary log records statements.
    `${isolation} = IF(@@log_bin AND @@binlog_format = 'STATEMENT', 'REPEATABLE-READ', 'READ-COMMITTED')`,
    "sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'",
    'innodb_lock_wait_timeout = 2',
    'lock_wait_timeout = 2',
    'wait_timeout = 2147483',
    'sql_safe_updates = 0',
    // MariaDB turns a long IN list into a join, which may scan the table.
    ...(mariadb ? ['max_statement_time = 0', 'in_predicate_conversion_threshold = 0'] : ['max_execution_time = 0']),
  ];
}

/** Sends KILL QUERY over a connection of its own. Rejects unless the server confirmed it. */
export async function killQuery(session: Session, options: ConnectOptions): Promise<void> {
  const side = { ...options, service: true, signal: AbortSignal.timeout(cancelTimeoutMs) };
  const kill = async (wire: Wire) => {
    // After a restart, or behind a load balancer, the number may be that of somebody else's session.
    const [row] = await wire.read(`SELECT IS_USED_LOCK(${literal(session.lock)}) AS holder`);
    if (Number(row?.holder) !== session.id) throw new Error(`The server no longer knows session ${session.id}.`);
    await wire.run(`KILL QUERY ${session.id}`);
    await wire.close();
  };
  try {
    await dial(side, kill);
  } catch (error) {
    if (errnoOf(error) !== errno.wrongLogin) throw error;
    // The password may have been rotated since the session logged in.
    const credentials = await Promise.race([
      options.config.login(),
      new Promise<never>((_, reject) => side.signal.addEventListener('abort', () => reject(error))),
    ]);
    await dial({ ...side, credentials }, kill);
  }
}
