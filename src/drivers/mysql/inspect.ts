// What a server lacks, each with its fix.
import { messageOf } from '../../errors.js';
import type { Finding, Needs } from '../driver.js';
import { listPrepared } from './prepared-branches.js';
import { isReplica } from './recovery.js';
import { identifier, isOn } from './sql.js';
import type { Wire } from './wire.js';

const variables = "'version', 'innodb_flush_log_at_trx_commit', 'wsrep_on', 'max_prepared_stmt_count', 'log_bin'";
const tablesShown = 10;

export async function inspect(wire: Wire, needs: Needs): Promise<Finding[]> {
  const rows = await wire.read(`SHOW GLOBAL VARIABLES WHERE Variable_name IN (${variables})`);
  const settings = Object.fromEntries(rows.map((row) => [String(row.Variable_name), String(row.Value)]));
  const findings = judgeSettings(wire.mariadb, settings, needs);
  if (!needs.prepares) return findings;
  const subject = `Datasource ${JSON.stringify(needs.config.name)}`;
  try {
    await listPrepared(wire);
  } catch (error) {
    if (wire.broken) throw error;
    const [row] = await wire.read('SELECT CURRENT_USER() AS account');
    const account = String(row?.account).replace(/^(.*)@(.*)$/, "'$1'@'$2'");
    findings.push({
      severity: 'error',
      problem: `${subject} cannot list prepared branches on ${needs.address}: ${messageOf(error)}`,
      fix: `Run: GRANT XA_RECOVER_ADMIN ON *.* TO ${account};`,
    });
  }
  if (await isReplica(wire)) {
    findings.push({
      severity: 'warning',
      problem: `${subject} is on a replica, ${needs.address}. Recovery finishes no branch while replication runs there.`,
      fix: 'Point the datasource at the primary. If this server was promoted, run: STOP REPLICA;',
    });
  }
  return findings;
}

export function judgeSettings(
  mariadb: boolean,
  settings: Readonly<Record<string, string | undefined>>,
  { config, address, prepares }: Needs,
): Finding[] {
  const findings: Finding[] = [];
  const add = (severity: Finding['severity'], problem: string, fix: string) =>
    findings.push({ severity, problem: `Datasource ${JSON.stringify(config.name)} ${problem}`, fix });
  const [major = 0, minor = 0, patch = 0] = (settings.version ?? '')
    .split('.')
    .map((part) => Number.parseInt(part, 10));
  const version = major * 10_000 + minor * 100 + patch;
  const server = `${mariadb ? 'MariaDB' : 'MySQL'} ${major}.${minor}.${patch} on ${address}`;
  const orLocal = 'or give the datasource kind: "local".';

  if (prepares && version < (mariadb ? 100_502 : 50_707)) {
    add(
      'error',
      `cannot prepare safely: ${server} rolls a prepared branch back when its connection closes.`,
      `Upgrade to ${mariadb ? 'MariaDB 10.5.2' : 'MySQL 8.0.30'} or later, ${orLocal}`,
    );
  } else if (prepares && !mariadb && version < 80_030 && isOn(settings.log_bin)) {
    add(
      'warning',
      `is on ${server}, where a crash during an XA statement can leave the binary log and InnoDB disagreeing.`,
      'Upgrade to MySQL 8.0.30 or later.',
    );
  }
  if (prepares && isOn(settings.wsrep_on)) {
    add(
      'error',
      `cannot prepare transactions: ${address} is a Galera node, and Galera does not support XA.`,
      `Use a server without Galera, ${orLocal}`,
    );
  }
  const flush = settings.innodb_flush_log_at_trx_commit;
  // MariaDB's 3 flushes more often than 1.
  if (config.kind !== 'none' && flush !== '1' && flush !== '3') {
    add(
      config.checkDurability ? 'error' : 'warning',
      `can lose an acknowledged prepare or commit in a crash: innodb_flush_log_at_trx_commit is ${flush} on ${address}.`,
      "Run SET GLOBAL innodb_flush_log_at_trx_commit = 1 and put the same in the server's option file" +
        (config.checkDurability ? ', or accept the risk with checkDurability: false.' : '.'),
    );
  }
  const connections = config.pool.max * (config.pool.separateOutsideTransactions ? 2 : 1);
  const wanted = connections * config.statementCacheSize;
  if (wanted > Number(settings.max_prepared_stmt_count)) {
    add(
      'warning',
      `may prepare ${wanted} statements (${connections} connections with ${config.statementCacheSize} each), and ` +
        `max_prepared_stmt_count is ${settings.max_prepared_stmt_count} for all clients of ${address}.`,
      `Lower statementCacheSize to ${Math.floor(Number(settings.max_prepared_stmt_count) / connections / 2)}, ` +
        `or run: SET GLOBAL max_prepared_stmt_count = ${wanted * 2};`,
    );
  }
  return findings;
}

export async function audit(wire: Wire): Promise<Finding[]> {
  const rows = await wire.read(
    'SELECT t.TABLE_NAME AS name, t.ENGINE AS engine FROM information_schema.TABLES t ' +
      'JOIN information_schema.ENGINES e ON e.ENGINE = t.ENGINE ' +
      "WHERE t.TABLE_SCHEMA = DATABASE() AND (e.TRANSACTIONS <> 'YES' OR e.XA <> 'YES') ORDER BY t.TABLE_NAME",
  );
  if (rows.length === 0) return [];
  const shown = rows.slice(0, tablesShown);
  const more = rows.length > shown.length ? ` and ${rows.length - shown.length} more` : '';
  const names = shown.map(({ name, engine }) => `${JSON.stringify(name)} (${engine})`).join(', ');
  return [
    {
      severity: 'warning',
      problem: `A rollback does not undo writes to these tables: ${names}${more}.`,
      fix: `Run: ${shown.map(({ name }) => `ALTER TABLE ${identifier(String(name))} ENGINE=InnoDB;`).join(' ')}`,
    },
  ];
}
