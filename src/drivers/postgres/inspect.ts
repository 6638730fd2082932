import type { DatasourceConfig } from '../../config/model.js';
import type { Finding, Needs } from '../driver.js';
import type { Session } from './session.js';

const oldestVersion = 100_000;
const maxTablesNamed = 10;

/** The options of pg that are not passed on, each with what to use instead. */
export const ignoredOptions: Readonly<Record<string, string>> = {
  connectionString: 'Put it in the url of the datasource.',
  query_timeout: 'Use queryTimeoutMs, which also stops the statement on the server.',
  pipeline: 'Remove it: a pipelined statement would commit by itself behind a BEGIN that failed.',
};

interface Settings {
  version: number;
  slots: number;
  fsync: string;
  synchronous: string;
}

export function cannotPrepare(config: DatasourceConfig, address: string): Finding {
  const name = JSON.stringify(config.name);
  return {
    severity: 'error',
    problem: `Datasource ${name} cannot prepare transactions, because max_prepared_transactions is 0 on ${address}.`,
    fix:
      `Run ALTER SYSTEM SET max_prepared_transactions = ${config.pool.max * 2} and restart PostgreSQL. ` +
      `Or let this datasource decide, so that it need not prepare: log: { datasource: ${name} }, or kind: "local".`,
  };
}

export async function inspect(session: Session, { config, address, prepares }: Needs): Promise<Finding[]> {
  const [settings] = await session.ask<Settings>(
    `SELECT current_setting('server_version_num')::int AS version, current_setting('fsync') AS fsync,
      current_setting('max_prepared_transactions')::int AS slots, current_setting('synchronous_commit') AS synchronous`,
  );
  const { version, slots, fsync, synchronous } = settings as Settings;
  const subject = `Datasource ${JSON.stringify(config.name)}`;
  const findings: Finding[] = [];
  if (version < oldestVersion) {
    findings.push({
      severity: 'error',
      problem: `${subject} needs PostgreSQL 10 or later, and ${address} is older.`,
      fix: 'Upgrade the server.',
    });
  }
  if (prepares && slots === 0) {
    findings.push(cannotPrepare(config, address));
  } else if (prepares && slots < config.pool.max) {
    findings.push({
      severity: 'warning',
      problem:
        `${subject} has up to ${config.pool.max} connections, but max_prepared_transactions is ${slots} on ` +
        `${address}. A transaction that finds no free slot is rolled back.`,
      fix: `Set it to ${config.pool.max * 2} for each process that uses the server, and restart PostgreSQL.`,
    });
  }
  for (const [setting, value] of Object.entries({ fsync, synchronous_commit: synchronous })) {
    if (value !== 'off' || !config.checkDurability || config.kind === 'none') continue;
    findings.push({
      severity: 'error',
      problem: `${subject} can lose committed work in a crash, because ${setting} is off on ${address}.`,
      fix: `Set ${setting} = on. For data that you can afford to lose, set checkDurability: false on the datasource.`,
    });
  }
  for (const [option, fix] of Object.entries(ignoredOptions)) {
    if (!config.driverOptions[option]) continue;
    findings.push({ severity: 'warning', problem: `${subject} ignores the driver option ${option}.`, fix });
  }
  return findings;
}

export async function audit(session: Session): Promise<Finding[]> {
  const tables = await session.ask<{ name: string; total: number }>(
    `SELECT oid::regclass::text AS name, count(*) OVER ()::int AS total FROM pg_class
    WHERE relkind = 'r' AND relpersistence = 'u' ORDER BY 1 LIMIT ${maxTablesNamed}`,
  );
  if (!tables[0]) return [];
  const more = tables[0].total - tables.length;
  const names = tables.map(({ name }) => name).join(', ') + (more > 0 ? ` and ${more} more` : '');
  return [
    {
      severity: 'warning',
      problem: `A crash empties unlogged tables, even of rows that a transaction committed: ${names}.`,
      fix: 'Run ALTER TABLE … SET LOGGED on those that must agree with another database.',
    },
  ];
}
