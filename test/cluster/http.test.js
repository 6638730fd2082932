import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { createServer } from 'node:http';
import express from 'express';
import Fastify from 'fastify';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { joinHandler, joinMiddleware, joinPlugin } from '../../src/adapters/http.js';
import { until } from '../support/until.js';
import { gate, meet, useManagers } from './managers.js';

const newCluster = useManagers();
const withoutContext = AsyncLocalStorage.snapshot();
const cleanups = [];
let a;
let b;
let lastId = 0;
/** What the server does for a request, by the id in its body. It gets a function that sends the answer. */
const scripts = new Map();
const play = ({ id }, answer) => scripts.get(id)(answer);

const listeners = {
  'node:http': (options) => {
    const handler = joinHandler(
      b,
      (request, response) =>
        new Promise((resolve) => {
          let body = '';
          request.on('data', (chunk) => {
            body += chunk;
          });
          request.on('end', () => resolve(play(JSON.parse(body), (status) => response.writeHead(status).end())));
        }),
      options,
    );
    return (request, response) => handler(request, response).catch(() => response.writeHead(500).end());
  },
  Express: (options) =>
    express()
      .use(joinMiddleware(b, options), express.json())
      .post('/', (request, response) => play(request.body, (status) => response.sendStatus(status))),
  async Fastify(options) {
    const app = Fastify();
    await app.register(joinPlugin(b, options));
    app.addHook('preHandler', (_request, _reply, done) => withoutContext(done));
    app.post('/', (request, reply) => play(request.body, (status) => void reply.code(status).send()).then(() => reply));
    await app.ready();
    return app.routing;
  },
};

beforeAll(async () => {
  const { open } = newCluster((cleanup) => cleanups.push(cleanup));
  [a, b] = await Promise.all([open('a'), open('b')]);
  await meet(a, b);
});
afterAll(() => Promise.all(cleanups.map((cleanup) => cleanup())));

describe.concurrent.each(Object.keys(listeners))('with %s', (kind) => {
  async function serve(script, options) {
    const server = createServer(await listeners[kind](options)).listen(0, '127.0.0.1');
    cleanups.push(() => server.close().closeAllConnections());
    await once(server, 'listening');
    lastId += 10;
    const id = lastId;
    scripts.set(id, (answer) => script(id, answer));
    // The end of the body comes late, so that its listeners are called from the socket.
    async function* body(arrival) {
      yield `{"id":${id}`;
      const [request, response] = await arrival;
      await until(() => request.readableDidRead || response.writableEnded);
      yield '}';
    }
    const post = (headers, signal) =>
      fetch(`http://127.0.0.1:${server.address().port}/`, {
        ...{
          method: 'POST',
          body: ReadableStream.from(body(once(server, 'request'))).pipeThrough(new TextEncoderStream()),
          duplex: 'half',
          signal,
        },
        headers: { 'content-type': 'application/json', ...headers },
      });
    return { post, rows: async () => (await b.ids()).filter((each) => each >= id && each < id + 10).length };
  }
  const insertAnd = (status) => (id, answer) => b.insert(id).then(() => answer(status));

  test('a request commits with its caller and not before, and runs alone without a token', async () => {
    const { post, rows } = await serve(insertAnd(200));
    await a.transaction(async () => {
      expect((await post(a.headers())).status).toBe(200);
      expect(await rows()).toBe(0);
    });
    expect(await rows()).toBe(1);
    const alone = await serve(insertAnd(200));
    await alone.post({});
    expect(await alone.rows()).toBe(1);
  });

  test('a request that throws or answers with an error rolls back its caller too', async () => {
    for (const script of [insertAnd(409), (id) => b.insert(id).then(() => Promise.reject(new Error('no')))]) {
      const { post, rows } = await serve(script);
      await expect(a.transaction(() => post(a.headers()))).rejects.toMatchObject({ code: 'ROLLED_BACK' });
      expect(await rows()).toBe(0);
    }
    const { post, rows } = await serve(insertAnd(404), { rollbackOn: (status) => status >= 500 });
    await a.transaction(() => post(a.headers()));
    expect(await rows()).toBe(1);
  });

  test('a caller that hangs up and commits does not get half of the work', async () => {
    const [hangUp, rest] = [new AbortController(), gate()];
    const { post, rows } = await serve(async (id, answer) => {
      await b.insert(id);
      hangUp.abort();
      await rest.opened;
      await b.insert(id + 1).then(() => answer(200));
    });
    const outcome = a.transaction(() => post(a.headers(), hangUp.signal).catch(() => {}));
    await expect(outcome).rejects.toMatchObject({ code: 'ROLLED_BACK' });
    rest.open();
    expect(await rows()).toBe(0);
  });

  test('a bad token gets a status, and the handler does not run', async () => {
    const { post, rows } = await serve(insertAnd(200), { required: true });
    const all = [{}, { 'unanim-transaction': 'x' }, await a.transaction(() => a.headers())];
    const answers = [];
    for (const headers of all) answers.push(await post(headers));
    expect(answers.map(({ status }) => status)).toEqual([400, 403, 409]);
    expect(await answers[2].json()).toMatchObject({ code: 'JOIN_REFUSED', reason: 'finished' });
    expect(await rows()).toBe(0);
  });

  // Express does not show middleware the promise of a handler.
  if (kind === 'Express') return;

  test('the commit waits for a handler that answers before it has finished', async () => {
    const rest = gate();
    const { post, rows } = await serve(async (id, answer) => {
      await b.insert(id).then(() => answer(200));
      await rest.opened;
      await b.insert(id + 1);
    });
    const tx = a.begin();
    await tx.run(() => post(a.headers()));
    const commit = tx.commit();
    await until(() => tx.status !== 'active');
    await a.cluster.stats();
    rest.open();
    await commit;
    expect(await rows()).toBe(2);
  });
});

test('the middleware refuses a manager without a cluster, and a misspelt option', () => {
  expect(() => joinMiddleware({})).toThrow(/`cluster` setting/);
  expect(() => joinPlugin(b, { require: true })).toThrow(/`required`/);
});
