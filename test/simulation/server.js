// What a database server keeps: sessions, locks, prepared branches, and a write-ahead log whose tail a crash may lose.
// Its statements are in statements.js.

export class ServerError extends Error {
  constructor(kind, message) {
    super(message);
    this.kind = kind;
  }
}

export class Server {
  type = 'database';
  up = true;
  boot = 0;
  bootSeconds = 0;
  clockAheadSeconds = 0;
  readOnlyUntil = 0;
  sessions = new Set();
  /** The keys of the users' committed writes. */
  committed = new Set();
  /** The decision table of each database, by id. */
  tables = new Map();
  prepared = new Map();
  /** Prepared branches whose end was confirmed and not carried out. They are listed again after a restart. */
  ghosts = [];
  /** How each prepared branch ended, by receipt. */
  fates = [];
  #locks = new Map();
  /** How to undo each change that is not flushed, oldest first. */
  #unflushed = [];
  #flushesAt = 0;
  #sessionIds = 0;

  constructor(world, { name, flavor, binlog }) {
    this.world = world;
    this.name = name;
    this.isMysql = flavor === 'mysql';
    this.binlog = binlog;
  }

  get writable() {
    return this.world.time.now >= this.readOnlyUntil;
  }

  /** What is left of a statement never runs if the server crashes first. */
  after(ms, work) {
    const { boot } = this;
    this.world.time.after(ms, () => this.boot === boot && work());
  }

  open(database, onLost) {
    const session = { id: ++this.#sessionIds, database, onLost, branch: undefined, busy: false, closing: false };
    this.sessions.add(session);
    return session;
  }

  /** A statement that is running goes on to its end, so a prepare can land after its client has died. */
  close(session) {
    session.closing = true;
    if (session.busy || !this.sessions.delete(session)) return;
    const { branch } = session;
    if (branch?.state === 'prepared') branch.session = undefined;
    else if (branch) this.unlock(branch);
    session.onLost();
  }

  kill(session) {
    session.closing = true;
    session.stopWaiting?.(new ServerError('fatal', 'the session was killed'));
    this.close(session);
  }

  /** Calls `then` once `branch` has the lock, or with the error that ended the wait. */
  lock(session, branch, key, limitMs, then) {
    const held = this.#locks.get(key);
    if (!held) {
      this.#locks.set(key, { branch, waiters: [] });
      branch.locks.push(key);
    }
    if (!held || held.branch === branch) return then();
    const stop = (error) => {
      if (session.stopWaiting !== stop) return;
      session.stopWaiting = session.waitsFor = undefined;
      if (error) then(error);
      else this.lock(session, branch, key, limitMs, then);
    };
    session.stopWaiting = stop;
    session.waitsFor = held.branch;
    held.waiters.push(stop);
    this.after(limitMs, () => stop(new ServerError(undefined, 'lock wait timeout')));
  }

  unlock(branch) {
    for (const key of branch.locks.splice(0)) {
      for (const wake of this.#locks.get(key).waiters) this.after(0, wake);
      this.#locks.delete(key);
    }
  }

  /** Notes a change that shows now, and is durable after the next flush. */
  logged(undo) {
    this.#unflushed.push(undo);
  }

  /** `change` shows only once it is durable, as do all that were logged before it. */
  flush(change) {
    const { time, chance } = this.world;
    this.after(Math.max(0, this.#flushesAt - time.now) + 0.2 + chance.next(), () => {
      if (time.now < this.#flushesAt) return this.flush(change);
      this.#unflushed.length = 0;
      change();
    });
  }

  /** No flush succeeds from now on, and the server stops when it notices. */
  failFlush(ms) {
    if (!this.up) return;
    this.#flushesAt = Infinity;
    this.after(ms, () => this.crash());
  }

  crash(downMs = this.world.faults.duration()) {
    if (!this.up) return;
    const { time, chance, faults, trace } = this.world;
    const lost = this.#unflushed.splice(chance.is(0.7) ? 0 : chance.below(this.#unflushed.length + 1));
    trace?.(this.name, `crashes, and loses ${lost.length} unflushed changes`);
    for (const undo of lost.reverse()) undo();
    this.#unflushed = [];
    this.#flushesAt = 0;
    this.up = false;
    this.boot++;
    // After a power loss nobody tells the clients.
    const isSilent = faults.active && chance.is(0.3);
    for (const session of this.sessions) if (!isSilent) session.onLost();
    this.sessions.clear();
    this.#locks.clear();
    for (const ghost of this.ghosts.splice(0)) this.prepared.set(ghost.xid, ghost);
    for (const branch of [...this.prepared.values()]) {
      Object.assign(branch, { session: undefined, busy: false, state: 'prepared', locks: [] });
      if (this.isMysql && branch.keys.length === 0) this.prepared.delete(branch.xid);
      else if (branch.row) this.lock({}, branch, branch.row, 0, () => {});
    }
    if (this.isMysql) this.#sessionIds = 0;
    time.after(downMs, () => {
      trace?.(this.name, `is up, with prepared: ${[...this.prepared.keys()].join(' ')}`);
      this.up = true;
      this.bootSeconds = Math.round(time.now / 1000) + this.clockAheadSeconds;
      if (faults.strikes('standby', 0.2, this.name)) this.readOnlyUntil = time.now + faults.duration();
    });
  }

  /** Whether the write of `key` may still be committed or undone. */
  isUnsettled(key) {
    if (this.isAiling) return true;
    return [...this.sessions].some(({ branch }) => branch?.keys.includes(key));
  }

  get isAiling() {
    return !this.up || this.#flushesAt > 0;
  }
}
