import type { DecisionRow, TableDialect } from '../driver.js';
import { literal } from './sql.js';

const columns = 'id, format, verdict, revision, detail';
const repeat = (text: string, count: number) => Array(count).fill(text).join(', ');

export const table: TableDialect = {
  // Without a default database the name stays bare, and the server's "No database selected" says what is wrong.
  locate:
    "SELECT CONCAT_WS('.', CASE WHEN DATABASE() IS NOT NULL THEN CONCAT('`', REPLACE(DATABASE(), '`', '``'), '`') END, " +
    "'`unanim_decisions`') AS name, (SELECT COUNT(*) FROM information_schema.TABLES " +
    "WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME = 'unanim_decisions') AS present",
  create: (name) =>
    `CREATE TABLE IF NOT EXISTS ${name} (` +
    'id VARCHAR(80) CHARACTER SET ascii COLLATE ascii_bin NOT NULL PRIMARY KEY, ' +
    'format INT NOT NULL, ' +
    'verdict VARCHAR(16) CHARACTER SET ascii COLLATE ascii_bin NOT NULL, ' +
    'revision INT NOT NULL, ' +
    'detail MEDIUMTEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin NOT NULL, ' +
    'created_at TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP' +
    ') ENGINE=InnoDB',
  parameter: () => '?',
  insert: (name, count) => `INSERT INTO ${name} (${columns}) VALUES ${repeat('(?, ?, ?, ?, ?)', count)}`,
  replace: (name) =>
    `UPDATE ${name} SET verdict = ?, revision = ?, detail = ? WHERE id = ? AND revision = ? AND verdict = ?`,
  // A scan, which the optimizer prefers on a small table, would wait for the rows of commits in progress.
  // Only the multi-table form of DELETE takes an index hint.
  remove: (name, count) =>
    `DELETE ${name} FROM ${name} FORCE INDEX (PRIMARY) WHERE revision = ? AND id IN (${repeat('?', count)})`,
  select: (name, where, limit) => `SELECT ${columns} FROM ${name} WHERE ${where} ORDER BY id LIMIT ${limit}`,
};

export function insertDecision(name: string, row: DecisionRow): string {
  const values = [literal(row.id), row.format, literal(row.verdict), row.revision, literal(row.detail)];
  return `INSERT INTO ${name} (${columns}) VALUES (${values.join(', ')})`;
}
