// `npm run test:install`: installs the package as users do, from a tarball and from the last commit, and uses it.
import assert from 'node:assert/strict';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { startMariadb, startPostgres } from '../support/servers.js';
import { checkTypes, loadBothWays } from './consumer.js';
import { newProject, pack, root, run } from './project.js';

const transfer = `
  import { TransactionManager } from 'unanim';
  import { asMysqlPool } from 'unanim/mysql2';
  const tm = await TransactionManager.open('unanim.config.json');
  const write = async (id) => {
    await tm.datasource('orders').query('insert into entries values ($1)', [id]);
    await asMysqlPool(tm.datasource('billing')).promise().query('insert into entries values (?)', [id]);
  };
  await tm.transaction(() => write(1));
  await tm.transaction(() => write(2).then(() => Promise.reject(new Error('no')))).catch(() => {});
  await tm.close();`;

run(root, ['npm', 'run', 'build']);
const sources = { tarball: pack(newProject()).tarball, 'git URL': `git+${pathToFileURL(root)}` };
const servers = await Promise.all([startPostgres(), startMariadb()]);
try {
  for (const [name, source] of Object.entries(sources)) {
    const project = newProject();
    run(project, ['npm', 'install', '--no-audit', '--no-fund', source]);
    for (const unwanted of ['tedious', '@nats-io'])
      assert(!existsSync(join(project, 'node_modules', unwanted)), unwanted);

    const [orders, billing] = await Promise.all(servers.map((server) => server.createDatabase()));
    for (const database of [orders, billing]) await database.query('create table entries (id int)');
    const settings = { datasources: { orders: orders.url, billing: billing.url } };
    writeFileSync(join(project, 'unanim.config.json'), JSON.stringify(settings));
    writeFileSync(join(project, 'transfer.mjs'), transfer);
    run(project, [process.execPath, 'transfer.mjs']);
    for (const database of [orders, billing])
      assert.deepEqual(await database.query('select id from entries'), [{ id: 1 }]);

    console.log(run(project, ['npx', '--no-install', 'unanim', 'doctor']));
    loadBothWays(project);
    for (const resolution of ['nodenext', 'bundler']) checkTypes(project, resolution);
    console.log(`From a ${name}: commits across two databases, passes doctor, loads both ways and has its types.`);
  }
} finally {
  await Promise.all(servers.map((server) => server.stop()));
}
