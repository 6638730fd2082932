import open from 'knex';
import { asMysqlPool } from '../../../src/adapters/mysql2/index.js';
import { asPgPool } from '../../../src/adapters/pg/index.js';

const wrap = (db) => ({
  insert: (id) => db('entries').insert({ id }),
  ids: async () => db('entries').orderBy('id').pluck('id'),
  rows: () => db('entries').orderBy('id').stream({ highWaterMark: 10 }),
  nested: (fn) => db.transaction((trx) => fn(wrap(trx))),
});

export async function knex(ds) {
  const db =
    ds.name === 'postgres'
      ? open({ client: 'pg', connectionPool: asPgPool(ds) })
      : open({ client: 'mysql2', connectionPool: asMysqlPool(ds) });
  const up = async (db) => {
    await db.schema.createTable('migrated', (table) => table.integer('id'));
    await db('migrated').insert({ id: 1 });
  };
  const migrationSource = {
    getMigrations: async () => ['first'],
    getMigrationName: (name) => name,
    getMigration: async () => ({ up, down: async () => {} }),
  };
  return {
    ...wrap(db),
    transaction: (fn, serializable) =>
      db.transaction((trx) => fn(wrap(trx)), serializable ? { isolationLevel: 'serializable' } : {}),
    migrate: () => db.migrate.latest({ migrationSource }),
    close: () => db.destroy(),
  };
}
