import { DataSource, EntitySchema, Table } from 'typeorm';
import { asMysqlDriver } from '../../../src/adapters/mysql2/index.js';
import { asPgDriver } from '../../../src/adapters/pg/index.js';

const Entry = new EntitySchema({ name: 'entries', columns: { id: { type: 'int', primary: true } } });

class First1700000000000 {
  async up(runner) {
    await runner.createTable(new Table({ name: 'migrated', columns: [{ name: 'id', type: 'int' }] }));
    await runner.query('insert into migrated values (1)');
  }
}

const wrap = (manager) => ({
  insert: (id) => manager.insert(Entry, { id }),
  save: (id) => manager.save(Entry, { id }),
  ids: async () => (await manager.find(Entry, { order: { id: 'asc' } })).map(({ id }) => id),
  async *rows() {
    yield* await manager.createQueryBuilder(Entry, 'e').select('e.id', 'id').orderBy('id').stream();
  },
  nested: (fn) => manager.transaction((inner) => fn(wrap(inner))),
});

export async function typeorm(ds) {
  const where =
    ds.name === 'postgres'
      ? { type: 'postgres', driver: asPgDriver(ds) }
      : { type: 'mariadb', driver: asMysqlDriver(ds) };
  const db = await new DataSource({ ...where, entities: [Entry], migrations: [First1700000000000] }).initialize();
  return {
    ...wrap(db.manager),
    db,
    transaction: (fn, serializable) =>
      db.transaction(...(serializable ? ['SERIALIZABLE'] : []), (manager) => fn(wrap(manager))),
    migrate: () => db.runMigrations(),
    close: () => db.destroy(),
  };
}
