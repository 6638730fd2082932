import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { int, mysqlTable } from 'drizzle-orm/mysql-core';
import { drizzle as onMysql } from 'drizzle-orm/mysql2';
import { migrate as migrateMysql } from 'drizzle-orm/mysql2/migrator';
import { drizzle as onPostgres } from 'drizzle-orm/node-postgres';
import { migrate as migratePostgres } from 'drizzle-orm/node-postgres/migrator';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import { asMysqlPool } from '../../../src/adapters/mysql2/index.js';
import { asPgPool } from '../../../src/adapters/pg/index.js';

export async function drizzle(ds) {
  const isPostgres = ds.name === 'postgres';
  const db = isPostgres ? onPostgres(asPgPool(ds)) : onMysql(asMysqlPool(ds));
  const entries = isPostgres ? pgTable('entries', { id: integer() }) : mysqlTable('entries', { id: int() });
  const wrap = (db) => ({
    insert: (id) => db.insert(entries).values({ id }),
    ids: async () => (await db.select().from(entries).orderBy(entries.id)).map(({ id }) => id),
    // Drizzle has no streams on PostgreSQL.
    rows: isPostgres ? undefined : () => db.select().from(entries).orderBy(entries.id).iterator(),
    nested: (fn) => db.transaction((tx) => fn(wrap(tx))),
  });
  return {
    ...wrap(db),
    transaction: (fn, serializable) =>
      db.transaction((tx) => fn(wrap(tx)), serializable ? { isolationLevel: 'serializable' } : undefined),
    async migrate(migrationsFolder) {
      const journal = { entries: [{ idx: 0, when: 1, tag: 'first', breakpoints: true }] };
      const sql = 'create table migrated (id int);\n--> statement-breakpoint\ninsert into migrated values (1);';
      mkdirSync(join(migrationsFolder, 'meta'), { recursive: true });
      writeFileSync(join(migrationsFolder, 'meta/_journal.json'), JSON.stringify(journal));
      writeFileSync(join(migrationsFolder, 'first.sql'), sql);
      await (isPostgres ? migratePostgres : migrateMysql)(db, { migrationsFolder });
    },
    close: async () => db.$client.end(),
  };
}
