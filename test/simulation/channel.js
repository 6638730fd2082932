// The cluster's channel. Any message may be lost, late or doubled, and each member has its own, lagging view.

const failed = (code, message) => ({ status: 'failed', error: { code, message } });
const copy = (value) => JSON.parse(JSON.stringify({ value })).value;

export class Hub {
  type = 'channel';
  name = 'channel';
  /** Those that have joined and are not known to have gone, oldest first. */
  channels = [];

  constructor(world) {
    this.world = world;
  }

  async open(host, options) {
    const channel = new Channel(this, host, options);
    for (const other of this.channels) {
      channel.see(other);
      other.host.later(this.world.chance.spread(0.1, 3), () => other.see(channel));
    }
    this.channels.push(channel);
    return channel;
  }

  /** Tells the others in `ms`. */
  depart(channel, event, ms) {
    this.world.time.after(ms, () => {
      this.channels = this.channels.filter((other) => other !== channel);
      for (const other of this.channels)
        other.host.later(this.world.chance.spread(0.1, 3), () => other.lose(channel, event));
    });
  }

  /** The others suspect a member that is alive, until they hear from it again. */
  silence(channel, ms) {
    for (const other of this.channels.filter((each) => each !== channel)) {
      other.host.later(ms * this.world.chance.next(), () => other.lose(channel, 'suspect'));
      other.host.later(ms, () => other.see(channel));
    }
  }
}

class Channel {
  what = 'its channel';
  connected = true;
  offers = new Map();
  #hub;
  #view = [this];
  #handlers = new Map();
  #listeners = new Set();
  #waiters = new Set();

  constructor(hub, host, { id, logId }) {
    this.#hub = hub;
    this.host = host;
    this.self = { id, logId, name: host.name, since: hub.world.time.now };
    host.handles.add(this);
  }

  get members() {
    return this.#view.map(({ self }) => self);
  }

  on(event, listener) {
    const entry = { event, listener };
    this.#listeners.add(entry);
    return () => void this.#listeners.delete(entry);
  }

  handle(method, handler) {
    this.#handlers.set(method, handler);
    return () => void this.#handlers.delete(method);
  }

  async call(method, payload, { to = 'all', wait = 'all', timeoutMs = 5000 } = {}) {
    const ask = async (memberId, ms) => ({ memberId, ...(await this.#ask(memberId, method, payload, ms)) });
    if (!to.logId) {
      const ids = to.id ? [to.id] : this.members.map(({ id }) => id);
      const results = ids.map((memberId) => ({ memberId, status: 'pending' }));
      return new Promise((resolve) => {
        if (wait === 'none') resolve([...results]);
        ids.forEach(async (id, at) => {
          results[at] = await ask(id, timeoutMs);
          const isEnough = wait === 'first' && results[at].status === 'ok';
          if (isEnough || results.every(({ status }) => status !== 'pending')) resolve([...results]);
        });
      });
    }
    const { time } = this.#hub.world;
    const deadline = time.now + timeoutMs;
    const results = [];
    for (const { id } of this.members.filter(({ logId }) => logId === to.logId)) {
      results.push(await ask(id, Math.max(1, deadline - time.now)));
      if (results.at(-1).status !== 'dead') break;
    }
    return results;
  }

  /** It runs on each member that sees no older one with the offer, so at times on two, or on none. */
  singleton(name, options) {
    const offer = { options, running: undefined };
    const announce = () => {
      for (const channel of this.#hub.channels) channel.host.later(1, () => channel.review());
    };
    this.offers.set(name, offer);
    announce();
    return {
      get active() {
        return offer.running !== undefined;
      },
      close: async () => {
        this.offers.delete(name);
        announce();
        await this.#halt(offer);
      },
    };
  }

  review() {
    for (const [name, offer] of this.offers) {
      if (this.#view.find(({ offers }) => offers.has(name)) !== this) void this.#halt(offer);
      else if (!offer.running) {
        offer.running = new AbortController();
        offer.options.start(offer.running.signal);
      }
    }
  }

  see(other) {
    if (!this.connected || this.#view.includes(other) || !this.#hub.channels.includes(other)) return;
    this.#view = this.#hub.channels
      .concat(this)
      .filter((each, at, all) => (each === other || this.#view.includes(each)) && all.indexOf(each) === at);
    this.#emit('join', other);
  }

  lose(other, event) {
    if (!this.connected || !this.#view.includes(other)) return;
    this.#view = this.#view.filter((each) => each !== other);
    for (const waiter of [...this.#waiters]) if (waiter.memberId === other.self.id) waiter.settle({ status: 'dead' });
    this.#emit(event, other);
  }

  async onFarm() {}

  async close() {
    for (const offer of this.offers.values()) await this.#halt(offer);
    this.offers.clear();
    this.connected = false;
    this.host.handles.delete(this);
    for (const waiter of [...this.#waiters]) waiter.settle(failed('CHANNEL_DOWN', 'The channel is closed.'));
    this.#hub.depart(this, 'leave', 0);
  }

  onDeath() {
    const { faults } = this.#hub.world;
    this.connected = false;
    this.#hub.depart(this, 'suspect', faults.active ? faults.duration() : 1);
  }

  async #halt(offer) {
    if (!offer.running) return;
    offer.running.abort();
    offer.running = undefined;
    await offer.options.stop();
  }

  #emit(event, { self }) {
    for (const entry of [...this.#listeners]) if (entry.event === event) entry.listener(self);
    this.review();
  }

  #ask(memberId, method, payload, timeoutMs) {
    const target = this.#view.find(({ self }) => self.id === memberId);
    if (!this.connected) return failed('CHANNEL_DOWN', 'The channel is closed.');
    if (!target) return { status: 'dead' };
    return new Promise((resolve) => {
      const timer = this.host.clock.after(timeoutMs, () => waiter.settle({ status: 'timeout' }));
      const waiter = {
        memberId,
        settle: (outcome) => {
          timer.cancel();
          if (this.#waiters.delete(waiter)) resolve(outcome);
        },
      };
      this.#waiters.add(waiter);
      const request = copy(payload);
      this.#send(target, ['lostRequest', 'lateRequest'], async () => {
        const outcome = await target.#run(method, copy(request), this.self.id);
        const text = this.#hub.world.trace && `${JSON.stringify(request)} -> ${JSON.stringify(outcome)}`;
        if (target.host.alive) this.#hub.world.trace?.(target.host.name, `${method} from ${this.host.name}: ${text}`);
        target.#send(this, ['lostAnswer', 'lateAnswer'], () => waiter.settle(outcome));
      });
    });
  }

  async #run(method, payload, from) {
    const handler = this.#handlers.get(method);
    if (!handler) return failed('NO_HANDLER', `No handler for ${method}.`);
    try {
      return { status: 'ok', value: copy(await handler(payload, from)) };
    } catch (error) {
      this.#hub.world.checkError(error);
      return failed(error?.code ?? 'HANDLER_FAILED', String(error?.message));
    }
  }

  #send(target, [lost, late], arrive) {
    const hub = this.#hub;
    const { time, chance, faults, plan } = hub.world;
    const deliver = (ms) => target.host.later(ms, () => target.connected && arrive());
    if (target === this) return deliver(0);
    this.host.io(hub, 2, (fault) => {
      if (fault === 'partition') {
        const ms = faults.duration();
        this.host.cutOff.set(hub, time.now + ms);
        hub.silence(this, ms);
      }
      if (fault === lost || [this, target].some(({ host }) => host.cutOff.get(hub) > time.now)) return;
      deliver(fault === late ? faults.duration() : 0.1 + chance.next() * plan.latencyMs);
      if (fault === 'doubled') deliver(faults.duration());
    });
  }
}
