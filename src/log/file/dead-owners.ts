// The files of dead owners, from taking their locks until the end of the recovery pass.
import { NotWritten, type Place } from '../../coordinator/decision-log.js';
import { messageOf, UnanimError } from '../../errors.js';
import { Contents } from './contents.js';
import { closeQuietly, type DiskFile } from './disk.js';
import type { Folder } from './folder.js';
import { untrusted } from './frames.js';
import { Journal, type JournalContext } from './journal.js';
import { OwnerFile } from './owner-file.js';

export interface OwnersContext extends JournalContext {
  readonly folder: Folder;
  readonly compactAtBytes: number;
}

/** The owner is dead, but its file cannot be used. */
export interface Unreadable {
  readonly error: Error;
  readonly file: DiskFile;
}

export type Taken = Journal | Unreadable | 'busy' | 'missing';

export async function createJournal(context: OwnersContext, owner: string, places: readonly Place[]): Promise<Journal> {
  const contents = new Contents();
  contents.apply({ places });
  const file = await OwnerFile.create(context.folder, owner, { places }, context.compactAtBytes);
  return new Journal(file, contents, context);
}

/** Closes the journals, and leaves tombstones in place of the files that have nothing left. Never rejects. */
export async function closeJournals(context: OwnersContext, journals: ReadonlyMap<string, Journal>): Promise<void> {
  for (const journal of journals.values()) await journal.stop();
  const spent = [...journals].filter(([, journal]) => journal.isSpent);
  try {
    if (spent.length > 0) await context.folder.retire(spent.map(([owner, each]) => ({ owner, places: each.places() })));
  } catch (error) {
    context.logger.warn(
      { dir: context.folder.dir, error: messageOf(error) },
      'Finished log files could not be removed. A later recovery pass tries again.',
    );
  }
  for (const journal of journals.values()) await journal.close();
}

export class DeadOwners {
  readonly #context: OwnersContext;
  readonly #own: Journal;
  readonly #journals = new Map<string, Journal>();
  readonly #unreadable = new Map<string, Unreadable>();
  #turn: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(context: OwnersContext, own: Journal) {
    this.#context = context;
    this.#own = own;
  }

  /** Takes the owner's lock if it can, and starts `use` before any `release` can let go of it. */
  async with<T>(owner: string, use: (taken: Taken) => T | Promise<T>): Promise<T> {
    const { result } = await this.#inTurn(async () => {
      const started = Promise.resolve(use(await this.#take(owner)));
      // It is awaited below, but may reject before that.
      started.catch(() => {});
      return { result: started };
    });
    return result;
  }

  /** Gives a retired owner a file again, for a record about a branch that came back. */
  revive(owner: string, places: readonly Place[]): Promise<void> {
    return this.#inTurn(async () => {
      if ((await this.#take(owner)) !== 'missing') return;
      const journal = await createJournal(this.#context, owner, places);
      try {
        await this.#context.folder.unretire(owner);
      } catch (error) {
        await journal.close();
        throw error;
      }
      this.#journals.set(owner, journal);
    });
  }

  /** Removes what a process that died while it made a file left behind. */
  async removeDraft(owner: string): Promise<void> {
    const { folder } = this.#context;
    const draft = await folder.lock(folder.draftOf(owner), 'write');
    if (typeof draft !== 'string') await folder.disk.remove(folder.draftOf(owner)).finally(() => closeQuietly(draft));
  }

  release(): Promise<void> {
    return this.#inTurn(async () => {
      await closeJournals(this.#context, this.#journals);
      for (const { file } of this.#unreadable.values()) await closeQuietly(file);
      this.#journals.clear();
      this.#unreadable.clear();
    });
  }

  close(): Promise<void> {
    this.#closed = true;
    return this.release();
  }

  async #take(owner: string): Promise<Taken> {
    if (this.#closed) throw new NotWritten(`The log in ${this.#context.folder.dir} is closed.`);
    const held = this.#journals.get(owner) ?? this.#unreadable.get(owner);
    if (held) return held;
    // In a copy that was put in the folder's place, no file is locked, and a running owner would pass for dead.
    await this.#own.checkInPlace();
    const { folder, compactAtBytes } = this.#context;
    const locked = await folder.lock(folder.pathOf(owner), 'write');
    if (typeof locked === 'string') return locked;
    try {
      const { file, contents } = await OwnerFile.adopt(folder, owner, locked, compactAtBytes);
      const journal = new Journal(file, contents, this.#context);
      this.#journals.set(owner, journal);
      return journal;
    } catch (cause) {
      const problem = `The log file ${folder.pathOf(owner)} could not be read and flushed: ${messageOf(cause)}.`;
      const fix =
        'Its branches stay prepared. Repair the disk; the next recovery pass tries again. ' +
        'If the file is beyond repair, move it away and settle them with: unanim resolve';
      const error = cause instanceof UnanimError ? cause : untrusted(`${problem} ${fix}`, cause);
      const unreadable = { error, file: locked };
      this.#unreadable.set(owner, unreadable);
      return unreadable;
    }
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(work);
    this.#turn = result.catch(() => {});
    return result;
  }
}
