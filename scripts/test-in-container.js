// The tests kill, freeze and restart their servers and read their files. So the whole suite moves into one Debian
// container and takes its local path there. This file has not run against a Docker engine.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { GenericContainer, Wait } from 'testcontainers';
import { root } from './setup.js';

/** Resolves with the exit code of the suite. */
export async function testInContainer(args) {
  const entries = readdirSync(root, { withFileTypes: true }).filter(({ name }) => !/^(node_modules|dist)$/.test(name));
  const copies = (kept) =>
    entries.filter(kept).map(({ name }) => ({ source: join(root, name), target: `/app/${name}` }));
  const container = await new GenericContainer(`node:${process.versions.node.split('.')[0]}-bookworm`)
    .withCopyDirectoriesToContainer(copies((entry) => entry.isDirectory()))
    .withCopyFilesToContainer(copies((entry) => entry.isFile()))
    .withWorkingDir('/app')
    .withEnvironment({ UNANIM_TEST_SERVERS: 'local', CI: process.env.CI ?? '' })
    .withSharedMemorySize(512 * 1024 * 1024)
    .withCommand(['bash', '-c', 'echo started; while true; do sleep 3600; done'])
    .withWaitStrategy(Wait.forLogMessage('started'))
    .withLogConsumer((output) => output.pipe(process.stdout, { end: false }))
    .start();
  try {
    // `exec` gives its output only at the end. That of the first process is shown as it comes.
    const suite = 'chown -R root /app && npm test -- "$@" >/proc/1/fd/1 2>&1';
    return (await container.exec(['bash', '-c', suite, 'bash', ...args])).exitCode;
  } finally {
    await container.stop();
  }
}
