// The databases of the examples: those that POSTGRES_URL and MYSQL_URL name, or two servers that end with the program.
export async function databases() {
  const { POSTGRES_URL: postgres, MYSQL_URL: mysql } = process.env;
  if (postgres && mysql) return { postgres, mysql, stop: async () => {} };
  const { startMariadb, startPostgres } = await import('../test/support/servers.js');
  const servers = await Promise.all([startPostgres({ embedded: true }), startMariadb()]);
  const [first, second] = await Promise.all(servers.map((server) => server.createDatabase()));
  return { postgres: first.url, mysql: second.url, stop: () => Promise.all(servers.map((server) => server.stop())) };
}
