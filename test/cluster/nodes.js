import { startChild } from '../support/child.js';
import { startProxy } from '../support/proxy.js';

let requests = 0;

export async function createDatabases({ postgres, mariadb }) {
  const databases = { postgres: await postgres.createDatabase(), mariadb: await mariadb.createDatabase() };
  await Promise.all(
    Object.values(databases).map((db) => db.query('create table entries (id varchar(100) primary key)')),
  );
  return databases;
}

/** A process of node.js with its log in PostgreSQL, and a proxy of its own in front of each server. */
export async function startNode(servers, databases, settingsFor) {
  const proxies = {};
  for (const [name, server] of Object.entries(servers)) proxies[name] = await startProxy(server);
  const datasources = Object.fromEntries(
    Object.entries(databases).map(([name, { url }]) => [name, proxies[name].route(url)]),
  );
  const settings = { datasources, log: { datasource: 'postgres' }, ...settingsFor(proxies) };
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
    /** Begins a transfer, and resolves once it is decided and its MariaDB branch still prepared. */
    async holdCommit(key) {
      const rule = proxies.mariadb.rule({ match: /XA COMMIT/i, action: 'hold' });
      child.send({ command: 'transfer', argument: key });
      await rule.hit;
      return rule;
    },
    async stop() {
      await child.kill();
      await Promise.all(Object.values(proxies).map((proxy) => proxy.stop()));
    },
  };
}
