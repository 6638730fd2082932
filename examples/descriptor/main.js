// Runs shop.js on two servers that it starts in temporary folders. Usage: node examples/descriptor/main.js
import { startChild } from '../../test/support/child.js';
import { startMariadb, startPostgres } from '../../test/support/servers.js';

const [postgres, mariadb] = await Promise.all([startPostgres(), startMariadb()]);
const orders = await postgres.createDatabase({ name: 'orders' });
const billing = await mariadb.createDatabase({ name: 'billing' });
const env = {
  POSTGRES_PORT: postgres.port,
  ORDERS_USER: orders.user,
  ORDERS_PASSWORD: orders.password,
  MYSQL_PORT: mariadb.port,
  BILLING_USER: billing.user,
  BILLING_PASSWORD: billing.password,
};

// The log folder is made in the working directory, and so goes when the servers do.
const shop = startChild(new URL('shop.js', import.meta.url), { env, cwd: postgres.dir });
const { code } = await shop.exited;
console.log(shop.lines.join('\n'));
process.stderr.write(shop.stderr);
await Promise.all([postgres.stop(), mariadb.stop()]);
process.exitCode = code ?? 1;
