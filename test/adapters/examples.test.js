import { expect, test } from 'vitest';
import { startChild } from '../support/child.js';
import { useServers } from '../support/manager.js';

const servers = useServers();

const printed = {
  'order-service': [
    'POST /orders {"account":1,"total":70}: 201 {"id":1,"account":1,"total":70}',
    'POST /orders {"account":1,"total":50}: 402 {"error":"not enough money"}',
    'GET /books: {"orders":[{"id":1,"account":1,"total":70}],"accounts":[{"id":1,"balance":30}]}',
  ],
  nestjs: ['Move 60: Done. Checking 40, savings 160', 'Move 60: Not enough money. Checking 40, savings 160'],
  'dual-write': ['Refused by moved_customers_email_check', 'MySQL has 101 rows, PostgreSQL has 101. Equal: true'],
};

test.concurrent.each(Object.keys(printed))('the example %s keeps both databases in step, and exits', async (name) => {
  const [postgres, mysql] = await Promise.all([servers.postgres.createDatabase(), servers.mariadb.createDatabase()]);
  const env = { POSTGRES_URL: postgres.url, MYSQL_URL: mysql.url };
  const child = startChild(new URL(`../../examples/${name}/main.js`, import.meta.url), { env });
  expect((await child.exited).code, child.stderr).toBe(0);
  expect(child.lines).toEqual(printed[name]);
});
