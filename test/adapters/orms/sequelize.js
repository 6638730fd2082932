import { DataTypes, Sequelize } from 'sequelize';
import { attachSequelize } from '../../../src/adapters/sequelize.js';

export async function sequelize(ds) {
  const dialect = ds.name === 'postgres' ? 'postgres' : 'mysql';
  const db = attachSequelize(new Sequelize({ dialect, logging: false }), ds);
  const model = (name) =>
    db.define(name, { id: { type: DataTypes.INTEGER, primaryKey: true } }, { timestamps: false, tableName: name });
  const Entry = model('entries');
  const wrap = (transaction) => ({
    insert: (id) => Entry.create({ id }, { transaction }),
    ids: async () => (await Entry.findAll({ order: ['id'], transaction })).map(({ id }) => id),
    nested: (fn) => db.transaction({ transaction }, (inner) => fn(wrap(inner))),
  });
  return {
    ...wrap(undefined),
    db,
    transaction: (fn, serializable) =>
      db.transaction(serializable ? { isolationLevel: 'SERIALIZABLE' } : {}, (own) => fn(wrap(own))),
    async migrate() {
      const Migrated = await model('migrated').sync();
      await Migrated.findOrCreate({ where: { id: 1 } });
    },
    close: () => db.close(),
  };
}
