// Servers and certificates that only the pool's tests need.
import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { giveToServerUser, requireProgram } from '../support/programs.js';
import { startServer } from '../support/server-process.js';
import { startPostgres } from '../support/servers.js';
import { run } from '../support/templates.js';
import { until } from '../support/until.js';

/** In `dir`: an authority, its certificate for 127.0.0.1 alone, and an authority that signed nothing. */
export async function makeCertificates(dir) {
  const make = (name, ...more) => {
    const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-keyout', `${name}.key`];
    const certificate = ['-x509', '-days', '2', '-subj', `/CN=${name}`, '-out', `${name}.pem`];
    return run('openssl', ['req', ...key, ...certificate, ...more], { cwd: dir });
  };
  await Promise.all([make('ca'), make('stranger')]);
  const extensions = ['-addext', 'subjectAltName=IP:127.0.0.1', '-addext', 'basicConstraints=CA:FALSE'];
  await make('server', '-CA', 'ca.pem', '-CAkey', 'ca.key', ...extensions);
  const [ca, stranger, cert, key] = ['ca.pem', 'stranger.pem', 'server.pem', 'server.key'].map((f) => join(dir, f));
  chmodSync(key, 0o600);
  giveToServerUser(dir);
  return { ca, stranger, cert, key };
}

/** A primary with the databases that `fill` makes, and a standby that streams from it. */
export async function startPair(fill) {
  const [primary, standby] = await Promise.all([
    startPostgres({ settings: { wal_keep_size: '256MB' } }),
    startPostgres(),
  ]);
  const filled = await fill(primary);
  await Promise.all([primary.kill(), standby.kill()]);
  rmSync(standby.dataDir, { recursive: true });
  await run('cp', ['-a', primary.dataDir, standby.dataDir]);
  rmSync(join(standby.dataDir, 'postmaster.pid'), { force: true });
  writeFileSync(join(standby.dataDir, 'standby.signal'), '');
  giveToServerUser(join(standby.dataDir, 'standby.signal'));
  const primary_conninfo = `host=${primary.dir} port=${primary.port} user=postgres`;
  await Promise.all([
    primary.start(),
    standby.start({ settings: { primary_conninfo, wal_retrieve_retry_interval: 100 } }),
  ]);

  async function catchUp() {
    const [{ lsn }] = await primary.query('select pg_current_wal_flush_lsn() as lsn');
    await until(async () => (await standby.query('select pg_last_wal_replay_lsn() >= $1 as done', [lsn]))[0].done);
  }
  return { primary, standby, filled, catchUp };
}

/** PgBouncer in transaction mode, in front of `databases` on `postgres`. */
export async function startPgbouncer(postgres, databases) {
  const server = await startServer({
    name: 'pgbouncer',
    command({ dir, port }) {
      const users = databases.map(({ user, password }) => `"${user}" "${password}"\n`);
      const lines = [
        '[databases]',
        `* = host=${postgres.host} port=${postgres.port}`,
        '[pgbouncer]',
        `listen_addr = ${postgres.host}`,
        `listen_port = ${port}`,
        'unix_socket_dir =',
        'auth_type = scram-sha-256',
        'auth_file = users',
        'pool_mode = transaction',
        'default_pool_size = 6',
        // Moves each client from one server session to the next, which is what breaks session state.
        'server_round_robin = 1',
      ];
      writeFileSync(join(dir, 'users'), users.join(''), { mode: 0o644 });
      writeFileSync(join(dir, 'pgbouncer.ini'), lines.join('\n'), { mode: 0o644 });
      return [requireProgram('pgbouncer'), 'pgbouncer.ini'];
    },
    ready: /process up/,
  });
  return Object.assign(server, { route: (url) => url.replace(`:${postgres.port}/`, `:${server.port}/`) });
}
