// The servers that the driver contract runs on. UNANIM_TEST_MSSQL adds a real SQL Server:
// - "docker" starts Microsoft's image, and so accepts its licence.
// - A URL names a server whose login may create a database. The suite makes one, and drops it afterwards.
// Neither way has been run yet.
import { randomBytes } from 'node:crypto';
import { mssqlDriver } from '../../src/drivers/mssql/driver.js';
import { mysqlDriver } from '../../src/drivers/mysql/driver.js';
import { postgresDriver } from '../../src/drivers/postgres/driver.js';
import { startMariadb, startPostgres } from '../support/servers.js';
import { startTds } from '../support/tds/server.js';
import { until } from '../support/until.js';
import { sessionsOf } from './mssql-support.js';

const local = (start) => async () => {
  const server = await start();
  return { settings: { url: (await server.createDatabase()).url }, stop: () => server.stop() };
};

async function scratchDatabase(url) {
  const database = `unanim_test_${randomBytes(6).toString('hex')}`;
  const admin = sessionsOf(mssqlDriver, () => ({ url }));
  const connection = await until(() => admin.open(), 'a login to SQL Server');
  await connection.query(`create database ${database}`);
  async function stop() {
    await connection.query(`alter database ${database} set single_user with rollback immediate`);
    await connection.query(`drop database ${database}`);
    admin.destroyAll();
  }
  return { settings: { url, database }, stop };
}

async function inDocker() {
  const { GenericContainer, Wait } = await import('testcontainers');
  const password = `Aa1-${randomBytes(12).toString('hex')}`;
  const container = await new GenericContainer('mcr.microsoft.com/mssql/server:2022-latest')
    .withEnvironment({ ACCEPT_EULA: 'Y', MSSQL_SA_PASSWORD: password })
    .withExposedPorts(1433)
    .withWaitStrategy(Wait.forLogMessage(/Recovery is complete/))
    .withStartupTimeout(150_000)
    .start();
  const address = `${container.getHost()}:${container.getMappedPort(1433)}`;
  const scratch = await scratchDatabase(`mssql://sa:${password}@${address}/master?trustServerCertificate=true`);
  return { settings: scratch.settings, stop: () => scratch.stop().finally(() => container.stop()) };
}

const sqlServer = {
  driver: mssqlDriver,
  kill: (session) => `kill ${session}`,
};

export const targets = [
  {
    name: 'PostgreSQL',
    driver: postgresDriver,
    start: local(startPostgres),
    kill: (session) => `select pg_terminate_backend(${session})`,
  },
  {
    name: 'MariaDB',
    driver: mysqlDriver,
    start: local(startMariadb),
    kill: (session) => `kill ${session}`,
  },
  { name: 'the scripted TDS server', ...sqlServer, start: local(startTds) },
];

const real = process.env.UNANIM_TEST_MSSQL;
if (real) {
  targets.push({ name: 'SQL Server', ...sqlServer, start: real === 'docker' ? inDocker : () => scratchDatabase(real) });
}
