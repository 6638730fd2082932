// What the server's locks tell: who waits for whom, and which processes are there.
import { createHash } from 'node:crypto';
import type { BlockedSession, LockWait } from '../driver.js';
import type { PostgresConnection } from './connection.js';

const target = (lock: string) =>
  ['locktype', 'database', 'relation', 'page', 'tuple', 'transactionid::text', 'classid', 'objid', 'objsubid']
    .map((column) => `${lock}.${column}`)
    .join(', ');

// pg_blocking_pids names any prepared transaction 0. Its locks have no pid, and share a virtual transaction with
// the lock on its own transaction id, which leads to the gid.
const lockWaitsSql = `WITH locks AS (SELECT * FROM pg_locks),
  waits AS (SELECT *, pg_blocking_pids(pid) AS holders FROM locks WHERE NOT granted AND pid IS NOT NULL)
SELECT pid AS waiter, holder, NULL AS gid FROM waits, unnest(holders) AS holder WHERE holder <> 0
UNION
SELECT w.pid, 0, x.gid FROM waits w
  JOIN locks held ON held.pid IS NULL AND (${target('held')}) IS NOT DISTINCT FROM (${target('w')})
  JOIN locks own ON own.pid IS NULL AND own.virtualtransaction = held.virtualtransaction
  JOIN pg_prepared_xacts x ON x.transaction = own.transactionid
WHERE 0 = ANY (w.holders)`;

export async function lockWaits({ session, pooled }: PostgresConnection): Promise<LockWait[]> {
  if (pooled) return [];
  const rows = await session.ask<{ waiter: number; holder: number; gid: string | null }>(lockWaitsSql);
  return rows.map(({ waiter, holder, gid }) => ({ waiter, holder: gid === null ? holder : { xid: gid } }));
}

const blockedSql = `SELECT waiter, holder, gid, usename, left(query, 1000) AS sql,
    round(extract(epoch FROM clock_timestamp() - query_start) * 1000)::float8 AS waited
  FROM (${lockWaitsSql}) AS waits JOIN pg_stat_activity ON pid = waiter ORDER BY query_start LIMIT 1000`;

export async function blocked({ session }: PostgresConnection): Promise<BlockedSession[]> {
  type Row = { waiter: number; holder: number; waited: number | null } & Record<
    'gid' | 'usename' | 'sql',
    string | null
  >;
  return (await session.ask<Row>(blockedSql)).map(({ waiter, holder, gid, usename, sql, waited }) => ({
    session: waiter,
    user: usename ?? undefined,
    // Where the server hides a session's activity, it puts a notice in place of the statement.
    sql: waited === null ? undefined : (sql ?? undefined),
    waitedMs: waited ?? undefined,
    holder: gid === null ? holder : { xid: gid },
  }));
}

/** Other processes work out the same key, so a change to this needs a new version in the text. */
function keyOf(owner: string): string[] {
  const hash = createHash('sha256').update(`unanim.presence.1.${owner}`).digest();
  return [String(hash.readUInt32BE(0) >>> 1), String(hash.readUInt32BE(4) >>> 1)];
}

export async function announce({ session, pooled }: PostgresConnection, owner: string): Promise<void> {
  // Shared, so that a new session of the owner need not wait for the server to notice that the old one is dead.
  if (!pooled) await session.ask('SELECT pg_advisory_lock_shared($1::int, $2::int)', keyOf(owner));
}

export async function isPresent({ session, pooled }: PostgresConnection, owner: string): Promise<boolean | undefined> {
  if (pooled) return undefined;
  const rows = await session.ask(
    `SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND classid = $1 AND objid = $2 AND objsubid = 2 AND granted`,
    keyOf(owner),
  );
  return rows.length > 0;
}
