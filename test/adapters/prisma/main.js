// `npm run test:prisma`. Prisma's command weighs 300 MB, so it is installed for this run only.
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { newProject, pack, root, run } from '../../package/project.js';
import { startMariadb, startPostgres } from '../../support/servers.js';

const project = newProject();
const packages = ['prisma', '@prisma/client', '@prisma/adapter-pg'].map((name) => `${name}@~7.10`);
run(project, ['npm', 'install', '--ignore-scripts', '--no-audit', '--no-fund', pack(project).tarball, ...packages]);
for (const file of ['schema.prisma', 'checks.mjs']) copyFileSync(new URL(file, import.meta.url), join(project, file));
// Generating needs no schema engine. Given a path for one, the command downloads none.
run(project, ['npx', 'prisma', 'generate'], { CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: '/bin/false' });

// The extension under test is the one that the manual shows.
const [, documented] = /## Prisma[\s\S]*?```ts\n([\s\S]*?)```/.exec(readFileSync(join(root, 'docs/orms.md'), 'utf8'));
const typed = `${documented}
import { PrismaPg } from '@prisma/adapter-pg';
import type { Datasource } from 'unanim';
import { asPgPool } from 'unanim/pg';
import { PrismaClient } from './generated/index.js';

export const plain = (ds: Datasource) => new PrismaClient({ adapter: new PrismaPg(asPgPool(ds)) });
export const extended = (ds: Datasource) => plain(ds).$extends(unbatched);
export const first = async (ds: Datasource): Promise<number | undefined> => (await extended(ds).entries.findFirst())?.id;
`;
writeFileSync(join(project, 'client.mts'), typed);
const compile = ['--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node', 'client.mts'];
run(project, [join(root, 'node_modules/.bin/tsc'), ...compile]);

const servers = await Promise.all([startPostgres(), startMariadb()]);
try {
  const databases = await Promise.all(servers.map((server) => server.createDatabase()));
  console.log(
    run(project, [process.execPath, '--test-reporter=spec', 'checks.mjs', ...databases.map(({ url }) => url)]),
  );
} finally {
  await Promise.all(servers.map((server) => server.stop()));
}
