import { newDatabase, openManager } from '../support/manager.js';

/** A manager over a new database on each server. `settings` go to both datasources, and `general` to the manager. */
export async function openPair(servers, settings = {}, finished = undefined, general = {}) {
  const [postgres, mariadb] = await Promise.all([newDatabase(servers.postgres), newDatabase(servers.mariadb)]);
  const datasources = { postgres: { url: postgres.url, ...settings }, mariadb: { url: mariadb.url, ...settings } };
  const tm = await openManager({ datasources, timeoutMs: 60_000, ...general }, finished);
  return { tm, postgres, mariadb };
}

export const range = (count, from = 1) => Array.from({ length: count }, (_, at) => from + at);

/** The numbers from 1, as the column `id`. */
export const series = {
  postgres: (count) => `select generate_series(1, ${count}) as id`,
  mariadb: (count) => `select cast(seq as signed integer) as id from seq_1_to_${count}`,
};

export const fail = () => {
  throw new Error('on purpose');
};
