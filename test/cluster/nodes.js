import { startChild } from '../support/child.js';
import { startProxy } from '../support/proxy.js';

let requests = 0;

export async function createDatabases({ postgres, mariadb }) {
  const databases = { postgres: await postgres.createDatabase(), mariadb: await mariadb.createDatabase() };
  const table = 'create table entries (id varchar(100) primary key)';
  await Promise.all(Object.values(databases).map((database) => database.query(table)));
  return databases;
}

/** A proxy in front of each server. */
export async function startProxies(servers) {
  const proxies = {};
  for (const [name, server] of Object.entries(servers)) proxies[name] = await startProxy(server);
  return proxies;
}

/** A process of node.js, with its log in PostgreSQL. */
export async function startNode(proxies, databases, more) {
  const datasources = Object.fromEntries(
    Object.entries(databases).map(([name, { url }]) => [name, proxies[name].route(url)]),
  );
  const settings = { datasources, log: { datasource: 'postgres' }, ...more };
  const child = startChild(new URL('node.js', import.meta.url), { args: [JSON.stringify(settings)] });
  await child.message('open');
  return {
    child,
    proxies,
    async ask(command, argument) {
      const id = ++requests;
      child.send({ id, command, argument });
      return (await child.message((message) => message.id === id)).answer;
    },
    /** Begins a transfer, and resolves once it is decided and its MariaDB branch still prepared. Gives the kill. */
    async holdCommit(key) {
      const match = (text, { sent }) => /XA COMMIT/i.test(text) && sent.includes(key);
      const rule = proxies.mariadb.rule({ match, action: 'hold' });
      child.send({ command: 'transfer', argument: key });
      const { connection } = await rule.hit;
      return () => child.kill().then(() => connection.reset());
    },
  };
}
