// A move from MySQL to PostgreSQL without a stop: every write goes to both, while a backfill copies the old rows.
import knex from 'knex';
import { asMysqlPool } from 'unanim/mysql2';
import { asPgPool } from 'unanim/pg';

export function customers(tm) {
  const source = knex({ client: 'mysql2', connectionPool: asMysqlPool(tm.datasource('source')) });
  const target = knex({ client: 'pg', connectionPool: asPgPool(tm.datasource('target')) });
  const put = (db, rows) => db('moved_customers').insert(rows).onConflict('id').merge();
  const options = { retries: 5 };

  return {
    source,
    target,

    /** MySQL comes first, so that its row lock puts this and the backfill in one order on both. */
    save: (customer) =>
      tm.transaction(async () => {
        await put(source, customer);
        await put(target, customer);
      }, options),

    async backfill(size) {
      const copyAfter = async (id) => {
        const rows = await source('moved_customers').where('id', '>', id).orderBy('id').limit(size).forUpdate();
        if (rows.length > 0) await put(target, rows);
        return rows.at(-1)?.id;
      };
      for (let last = 0; last !== undefined; ) last = await tm.transaction(() => copyAfter(last), options);
    },
  };
}
