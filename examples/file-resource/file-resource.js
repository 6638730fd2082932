// A folder as a resource: a file appears in it if, and only if, its transaction commits.
//
// `prepare` puts a transaction's files in a staging folder that is named for its xid, and `commit` renames them into
// place. The staging folders are all the state there is, so any process can finish them after a crash.
import { mkdir, open, readdir, rename, rm } from 'node:fs/promises';
import { basename, join } from 'node:path';

async function flush(path, content) {
  const handle = await open(path, content === undefined ? 'r' : 'w');
  try {
    if (content !== undefined) await handle.writeFile(content);
    await handle.sync();
  } finally {
    await handle.close();
  }
}

/** A branch may be finished twice, or by two processes at once, so what is gone is no error. */
function ignoreMissing(error) {
  if (error.code !== 'ENOENT') throw error;
  return [];
}

export class FileResource {
  #dir;
  #staging;
  /** By xid, the files of the transactions that have not prepared. */
  #pending = new Map();

  static async open(name, dir) {
    const resource = new FileResource(name, dir);
    await mkdir(resource.#staging, { recursive: true });
    await flush(dir);
    return resource;
  }

  constructor(name, dir) {
    this.name = name;
    this.#dir = dir;
    this.#staging = join(dir, '.staging');
  }

  /** Takes no lock: of two transactions that write one name, the later rename wins. */
  write(tx, fileName, content) {
    if (!fileName || fileName.startsWith('.') || fileName !== basename(fileName)) {
      throw new TypeError(`${JSON.stringify(fileName)} is not a plain file name.`);
    }
    const bytes = Buffer.from(content);
    const xid = tx.enlist(this);
    this.#pending.set(xid, (this.#pending.get(xid) ?? new Map()).set(fileName, bytes));
  }

  async prepare(xid) {
    const files = this.#pending.get(xid);
    this.#pending.delete(xid);
    if (!files) return 'readOnly';
    const folder = join(this.#staging, xid);
    await mkdir(folder);
    for (const [fileName, bytes] of files) await flush(join(folder, fileName), bytes);
    await flush(folder);
    await flush(this.#staging);
    return 'prepared';
  }

  async commit(xid) {
    const folder = join(this.#staging, xid);
    for (const fileName of await readdir(folder).catch(ignoreMissing)) {
      await rename(join(folder, fileName), join(this.#dir, fileName)).catch(ignoreMissing);
    }
    // The decision is dropped once this returns, so the renames must be durable by then.
    await flush(this.#dir);
    await rm(folder, { recursive: true, force: true });
  }

  async rollback(xid) {
    this.#pending.delete(xid);
    await rm(join(this.#staging, xid), { recursive: true, force: true });
  }

  /** Also lists a folder whose `prepare` was cut short. It never voted, so recovery rolls it back. */
  recover() {
    return readdir(this.#staging);
  }
}
