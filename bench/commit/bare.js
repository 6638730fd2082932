// The floor: the requests that unanim sends, straight on the drivers. It has no pool, async context, deadline, error
// handling or recovery, and never deletes a decision.
import { randomUUID } from 'node:crypto';
import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import mysql from 'mysql2/promise';
import pg from 'pg';
import { anyRow, credit, debit } from './work.js';

const logBytes = 1 << 20;

async function connectMariadb(url) {
  const connection = await mysql.createConnection({ uri: url, trace: false });
  return {
    async work(xid) {
      await connection.query(`XA START '${xid}'`);
      await connection.execute(credit, [anyRow()]);
    },
    end: (xid, how) => connection.query(`BEGIN NOT ATOMIC XA END '${xid}'; ${how}; END`),
    commit: (xid) => connection.query(`XA COMMIT '${xid}'`),
  };
}

async function connectPostgres(url) {
  const client = new pg.Client(url);
  await client.connect();
  await client.query(`create table if not exists decisions (id text collate "C" primary key, detail text);
    prepare debit as ${debit}; prepare decide as insert into decisions values ($1, $2)`);
  return client;
}

async function withConnections({ poolSize }, connect, transact) {
  const idle = [];
  while (idle.length < poolSize) idle.push(await connect());
  const prefix = randomUUID();
  let count = 0;
  return async () => {
    const own = idle.pop();
    await transact(own, `${prefix}.${++count}`);
    idle.push(own);
  };
}

/** Those who come during a write share the next. */
async function openLog(dir) {
  const file = await open(join(dir, 'bare.log'), constants.O_CREAT | constants.O_RDWR | constants.O_DSYNC);
  await file.write(Buffer.alloc(2 * logBytes));
  let [at, lines, last, next] = [0, '', Promise.resolve(), undefined];
  return (line) => {
    lines += line;
    next ??= last.then(async () => {
      const text = lines;
      [lines, last, next] = ['', next, undefined];
      at = (at + (await file.write(text, at)).bytesWritten) % logBytes;
    });
    return next;
  };
}

const both = (urls) => () => Promise.all([connectPostgres(urls[0]), connectMariadb(urls[1])]);

export function table(options) {
  return withConnections(options, both(options.urls), async ([postgres, mariadb], xid) => {
    await postgres.query(`BEGIN; EXECUTE debit(${anyRow()})`);
    await mariadb.work(xid);
    await mariadb.end(xid, `XA PREPARE '${xid}'`);
    await postgres.query(`EXECUTE decide('${xid}', '${xid}'); COMMIT`);
    await mariadb.commit(xid);
  });
}

export async function folder(options) {
  const write = await openLog(options.dir);
  return withConnections(options, both(options.urls), async ([postgres, mariadb], xid) => {
    await postgres.query(`BEGIN; EXECUTE debit(${anyRow()})`);
    await mariadb.work(xid);
    await Promise.all([postgres.query(`PREPARE TRANSACTION '${xid}'`), mariadb.end(xid, `XA PREPARE '${xid}'`)]);
    await write(`${xid}\n`);
    await Promise.all([postgres.query(`COMMIT PREPARED '${xid}'`), mariadb.commit(xid)]);
  });
}

export function mariadb(options) {
  const connect = () => connectMariadb(options.urls[0]);
  return withConnections(options, connect, async (connection, xid) => {
    await connection.work(xid);
    await connection.end(xid, `XA COMMIT '${xid}' ONE PHASE`);
  });
}
