// The contenders on the drivers' own pools, with prepared statements.
import { randomUUID } from 'node:crypto';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { anyRow, credit, debit, lookUp } from './work.js';

// By default pg.Pool would close its connections while the other contenders have their turns.
const postgresPool = ({ urls, poolSize }) =>
  new pg.Pool({ connectionString: urls[0], max: poolSize, idleTimeoutMillis: 0 });
const mariadbPool = ({ urls, poolSize }) => mysql.createPool({ uri: urls.at(-1), connectionLimit: poolSize });
const debitOn = (client) => client.query({ name: 'debit', text: debit, values: [anyRow()] });

export function postgres(options) {
  const pool = postgresPool(options);
  return async () => {
    const client = await pool.connect();
    await client.query('BEGIN');
    await debitOn(client);
    await client.query('COMMIT');
    client.release();
  };
}

export function mariadb(options) {
  const pool = mariadbPool(options);
  return async () => {
    const connection = await pool.getConnection();
    await connection.query('BEGIN');
    await connection.execute(credit, [anyRow()]);
    await connection.query('COMMIT');
    connection.release();
  };
}

/** Not atomic. */
export function plain(options) {
  const [first, second] = [postgres(options), mariadb(options)];
  return async () => {
    await first();
    await second();
  };
}

export async function serial(options) {
  const [firstPool, secondPool] = [postgresPool(options), mariadbPool(options)];
  const log = await open(join(options.dir, 'serial.log'), 'a');
  return async () => {
    const xid = randomUUID();
    const first = await firstPool.connect();
    await first.query('BEGIN');
    await debitOn(first);
    const second = await secondPool.getConnection();
    await second.query(`XA START '${xid}'`);
    await second.execute(credit, [anyRow()]);
    await first.query(`PREPARE TRANSACTION '${xid}'`);
    await second.query(`XA END '${xid}'`);
    await second.query(`XA PREPARE '${xid}'`);
    await log.write(`commit ${xid}\n`);
    await log.datasync();
    await first.query(`COMMIT PREPARED '${xid}'`);
    await second.query(`XA COMMIT '${xid}'`);
    first.release();
    second.release();
  };
}

export function select(options) {
  const pool = postgresPool(options);
  return () => pool.query({ name: options.named ? 'look-up' : undefined, text: lookUp, values: [anyRow()] });
}
