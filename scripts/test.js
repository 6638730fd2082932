// `npm test`. Its arguments go to vitest.
import { spawnSync } from 'node:child_process';
import { fail, installDependencies, run } from './setup.js';
import { installSystemPackages } from './system-packages.js';

const dockerAnswers = () => spawnSync('docker', ['info'], { stdio: 'ignore', timeout: 15_000 }).status === 0;

const args = process.argv.slice(2);
const where = process.env.UNANIM_TEST_SERVERS || (dockerAnswers() ? 'docker' : 'local');
if (where !== 'docker' && where !== 'local') {
  fail(`UNANIM_TEST_SERVERS is ${JSON.stringify(where)}. Set it to "docker" or "local", or unset it.`);
}

if (where === 'local') {
  installSystemPackages();
  installDependencies();
  // The tests stay on loopback, and each of their hundreds of processes would read these certificates.
  delete process.env.NODE_EXTRA_CA_CERTS;
  run([process.execPath, 'node_modules/vitest/vitest.mjs', 'run', ...args]);
} else {
  installDependencies();
  console.log('Running the tests in a container. UNANIM_TEST_SERVERS=local runs them on this machine.');
  const { testInContainer } = await import('./test-in-container.js');
  process.exitCode = await testInContainer(args);
}
