// Preloaded into the example, which then kills itself before or after the method that CRASH names.
import { FileResource } from '../../examples/file-resource/file-resource.js';

const [moment, method] = process.env.CRASH.split(' ');
const original = FileResource.prototype[method];
FileResource.prototype[method] = async function (xid) {
  if (moment === 'after') await original.call(this, xid);
  process.kill(process.pid, 'SIGKILL');
  await new Promise(() => {});
};
