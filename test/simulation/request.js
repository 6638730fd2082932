// A request from one application to another, as over HTTP. A proxy may lose it, delay it, or send it twice.

const network = { type: 'resource', name: 'http' };

/** Runs `serve` in some replica of `service`. Rejects if that fails or gives no answer. */
export function request(world, { host }, service, serve) {
  const { time, chance, faults, plan, replicas } = world;
  const latency = (isLate) => (isLate ? faults.duration() : 0.1 + chance.next() * plan.latencyMs);
  return new Promise((resolve, reject) => {
    const giveUp = time.after(plan.stepTimeoutMs * 2, () => host.run(() => reject(new Error('no response'))));
    host.io(network, 2, (fault) => {
      const respond = (error) => {
        if (fault === 'lostAnswer') return;
        host.later(latency(fault === 'lateAnswer'), () => {
          giveUp.run = undefined;
          if (error) reject(new Error(`the request failed: ${error.message}`));
          else resolve();
        });
      };
      const arrive = () => {
        const app = chance.pick(replicas.filter((replica) => replica.service === service && replica.app))?.app;
        if (!app || fault === 'refusal') return respond(new Error('nobody listens'));
        app.host.run(async () => {
          app.requests++;
          const error = await serve(app).catch((thrown) => thrown);
          app.requests--;
          world.checkError(error);
          if (app.host.alive) respond(error);
        });
      };
      if (fault !== 'lostRequest') time.after(latency(fault === 'lateRequest'), arrive);
      if (fault === 'doubled') time.after(latency(chance.is(0.5)), arrive);
    });
  });
}
