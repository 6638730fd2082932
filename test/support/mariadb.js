import { statSync } from 'node:fs';
import { join } from 'node:path';
import mysql from 'mysql2/promise';
import { requireProgram, serverUser } from './programs.js';
import { host, startServer } from './server-process.js';
import { copyFolder, run, template } from './templates.js';

const password = 'test-password';
const small = { innodb_log_file_size: '16M', innodb_buffer_pool_size: '64M' };

/** `true` is a bare option, as in `--log_bin`. */
function options(settings) {
  return Object.entries(settings).map(([key, value]) => (value === true ? `--${key}` : `--${key}=${value}`));
}

function initialised(program) {
  return template(`${program} ${statSync(program).size} ${options(small)}`, async (dir) => {
    const args = ['--no-defaults', `--datadir=${dir}/data`, `--tmpdir=${dir}`, ...options(small)];
    const accounts = ['--auth-root-authentication-method=normal', '--skip-test-db', '--skip-name-resolve'];
    await run(requireProgram('mariadb-install-db'), [...args, ...accounts], { ...serverUser, cwd: dir });
  });
}

/** Starts MariaDB. `settings` are server options, and `start({ settings })` changes some at a restart. */
export async function startMariadb({ settings = {} } = {}) {
  const program = requireProgram('mariadbd');
  const server = await startServer({
    name: 'mariadb',
    prepare: async (dir) => copyFolder(join(await initialised(program), 'data'), join(dir, 'data')),
    command: ({ dir, port, settings: changed }) => [
      program,
      '--no-defaults',
      ...options({
        port,
        bind_address: host,
        datadir: join(dir, 'data'),
        socket: join(dir, 'socket'),
        tmpdir: dir,
        server_id: port,
        skip_name_resolve: true,
        max_connections: 400,
        character_set_server: 'utf8mb4',
        // Kernel AIO contexts are a small machine-wide supply.
        innodb_use_native_aio: 0,
        ...small,
        ...settings,
        ...changed,
      }),
    ],
    ready: /ready for connections/,
  });

  // Each statement gets its own connection, so these outlive a restart and hold no session open.
  function login(user, database) {
    async function query(sql, params) {
      const socketPath = join(server.dir, 'socket');
      const connection = await mysql.createConnection({ socketPath, user: 'root', database, multipleStatements: true });
      connection.on('error', () => {});
      try {
        return (await connection.query(sql, params))[0];
      } finally {
        await connection.end().catch(() => connection.destroy());
      }
    }
    return {
      user,
      password,
      url: `mysql://${user}:${password}@${host}:${server.port}/${database}`,
      query,
      /** The prepared xids of the whole server: MariaDB does not tie one to a database. */
      prepared: async () => (await query('xa recover')).map((row) => String(row.data)).sort(),
    };
  }

  const admin = login('admin', 'mysql');
  const createUser = (user, scope) =>
    admin.query(`create user '${user}'@'%' identified by '${password}'; grant all on ${scope} to '${user}'@'%'`);
  await createUser('admin', '*.*');
  await admin.query(`grant all on *.* to 'admin'@'%' with grant option;
    drop user if exists 'root'@'${host}', 'root'@'::1'`);
  let databases = 0;

  /** A new database and its user, who has every right on the server unless `privileged` is false. */
  async function createDatabase({ name = `db${++databases}`, privileged = true } = {}) {
    await admin.query(`create database \`${name}\``);
    await createUser(`${name}_owner`, privileged ? '*.*' : `\`${name}\`.*`);
    return { name, ...login(`${name}_owner`, name) };
  }

  return Object.assign(server, admin, { dataDir: join(server.dir, 'data'), createDatabase });
}
