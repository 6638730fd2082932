// Lists prepared transactions, ends them, and asks how they ended.
import pg from 'pg';
import type { Verdict } from '../../coordinator/decision-log.js';
import type { Finish, PreparedBranch, Scan } from '../../coordinator/recoverable.js';
import type { BranchOutcome } from '../../errors.js';
import { codeOf, knowAs } from './failures.js';
import type { Session } from './session.js';

export async function scan(session: Session, identitySql: string): Promise<Scan> {
  // The CASE reads the list after the check, so a promotion between the two cannot pass off a standby's empty list.
  const [row] = await session.ask<{ server: string; prepared: PreparedBranch[] | null }>(
    `SELECT ${identitySql} AS server, CASE WHEN NOT pg_is_in_recovery() THEN (
      SELECT coalesce(json_agg(json_build_object('xid', gid, 'handle', coalesce(owner, ''),
        'ageMs', greatest(0, round(extract(epoch FROM clock_timestamp() - prepared) * 1000))) ORDER BY prepared), '[]')
      FROM pg_prepared_xacts WHERE database = current_database()) END AS prepared`,
  );
  if (row?.prepared) return { server: row.server, prepared: row.prepared };
  const error = new Error(
    'The server is a standby, which does not list prepared transactions. Connect to the primary.',
  );
  knowAs(error, 'readOnly');
  throw error;
}

export async function finish(session: Session, pooled: boolean, gid: string, verdict: Verdict): Promise<Finish> {
  try {
    return await finishAsIs(session, gid, verdict);
  } catch (error) {
    // Behind a pooler SET ROLE would land on some other client's session, and stay there.
    if (codeOf(error) !== '42501' || pooled) throw error;
  }
  // Membership in the owning role is not enough: it must be the current one.
  const [roles] = await session.ask<{ owner: string; previous: string }>(
    `SELECT owner, current_setting('role') AS previous FROM pg_prepared_xacts WHERE gid = $1`,
    [gid],
  );
  if (!roles) return 'gone';
  const setRole = (role: string) => session.ask(`SELECT set_config('role', $1, false)`, [role]);
  await setRole(roles.owner);
  try {
    return await finishAsIs(session, gid, verdict);
  } finally {
    await setRole(roles.previous).catch((error: Error) => session.break(error));
  }
}

async function finishAsIs(session: Session, gid: string, verdict: Verdict): Promise<Finish> {
  const command = verdict === 'commit' ? 'COMMIT PREPARED' : 'ROLLBACK PREPARED';
  const trip = await session.send(`${command} ${pg.escapeLiteral(gid)}`);
  if (trip.tag === command) return verdict === 'commit' ? 'committed' : 'rolledBack';
  if (codeOf(trip.error) === '42704') return 'gone';
  throw trip.error ?? new Error(`PostgreSQL answered ${command} with "${trip.tag}".`);
}

export async function fates(session: Session, receipts: readonly string[]): Promise<BranchOutcome[]> {
  const ids = receipts.map((receipt) => (/^\d{1,18}$/.test(receipt) ? receipt : 'NULL'));
  // txid_status raises an error for an id that has not been given out yet.
  const rows = await session.ask<{ status: string | null }>(
    `SELECT CASE WHEN NOT pg_is_in_recovery() AND id < txid_snapshot_xmax(txid_current_snapshot())
      THEN txid_status(id) END AS status
    FROM unnest($1::bigint[]) WITH ORDINALITY AS given (id, n) ORDER BY n`,
    [`{${ids.join(',')}}`],
  );
  return rows.map(({ status }) => (status === 'committed' ? status : status === 'aborted' ? 'rolledBack' : 'unknown'));
}
