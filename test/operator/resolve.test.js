import { chownSync } from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { doctor, openOperator, operatorOf } from '../../src/operations.js';
import { newFolder, openManager, useServers } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { until } from '../support/until.js';
import { act, both, forced, newScene, refusal } from './scene.js';

const servers = useServers();
const rowOf = async (scene, id) =>
  (await scene.postgres.query('select * from unanim_decisions where id = $1', [id]))[0];

test('a refusal leaves a live owner free to commit, and a rollback fences it', async () => {
  const scene = await newScene(servers, { log: 'postgres' });
  const application = await scene.application();
  const [spared, fenced] = [await application.holdUndecided(1), await application.holdUndecided(2)];
  const operator = await scene.operator();
  expect((await operator.list()).transactions).toMatchObject(
    [0, 1].map(() => ({ state: 'underWay', decision: 'none' })),
  );

  await expect(operator.resolve(spared.id, 'commit', act)).rejects.toMatchObject(refusal('FORCE_NEEDED'));
  expect(await operator.acts(5)).toEqual([]);
  expect(await operator.resolve(fenced.id, 'abort', act)).toMatchObject({
    forced: false,
    finished: [{}],
    unfinished: [],
  });
  spared.release();
  fenced.release();
  expect([await application.told(1), await application.told(2)]).toEqual(['committed', 'RolledBackError']);
  expect(await scene.state()).toEqual(both(1));
});

test('an owner that commits between the look and the fence wins, and the operator is refused', async () => {
  const scene = await newScene(servers, { log: 'postgres' });
  const application = await scene.application();
  const held = await application.holdUndecided(1);
  const proxy = await startProxy(servers.postgres);
  onTestFinished(() => proxy.stop());
  const operator = await scene.operator({
    datasources: { ...scene.settings.datasources, postgres: proxy.route(scene.postgres.url) },
  });
  const recording = proxy.rule({ match: act.why, action: 'hold' });
  const resolving = operator.resolve(held.id, 'abort', act).catch((error) => error);
  await recording.hit;
  await application.holdSecondPhase(held);
  recording.release();
  expect(await resolving).toMatchObject(refusal('FORCE_NEEDED', /commit is logged/));
  expect((await operator.acts(5)).map(({ what }) => what)).toEqual(['refused', 'rollback']);

  await operator.resolve(held.id, 'commit', act);
  expect(await scene.state()).toEqual(both(1));
  // MariaDB's OK to a commit from another session may be false, so the decision must outlive this run of the server.
  expect(JSON.parse((await rowOf(scene, held.id)).detail).branches).toMatchObject([
    { keepDuringBoot: expect.any(String) },
  ]);
});

test('a forced verdict is stored before a branch is touched, and recovery carries it out after a failure', async () => {
  const scene = await newScene(servers, { log: 'postgres' });
  const { decided, undecided } = await scene.strand();
  const proxy = await startProxy(servers.mariadb);
  onTestFinished(() => proxy.stop());
  proxy.rule({ match: /XA (COMMIT|ROLLBACK)/, action: 'resetBefore', times: 100 });
  const cutOff = await scene.operator({
    datasources: { ...scene.settings.datasources, mariadb: proxy.route(scene.mariadb.url) },
  });
  expect(await cutOff.resolve(decided, 'abort', forced)).toMatchObject({
    forced: true,
    finished: [],
    unfinished: [{}],
  });
  expect(await cutOff.resolve(undecided, 'commit', forced)).toMatchObject({
    forced: true,
    finished: [],
    unfinished: [{}],
  });

  const operator = await scene.operator();
  await expect(operator.forget(undecided, forced)).rejects.toMatchObject(refusal('REFUSED', /prepared branch/));
  expect((await operator.recover()).heuristic).toHaveLength(2);
  expect(await scene.state()).toEqual({ postgres: [1], mariadb: [2], prepared: 0 });
  expect((await operator.show(decided)).transaction).toMatchObject({
    state: 'heuristic',
    decision: 'abort',
    outcomes: [
      { resource: 'mariadb', outcome: 'rolledBack' },
      { resource: 'postgres', outcome: 'unknown' },
    ],
  });
  await operator.forget(decided, act);
  await operator.forget(undecided, act);
  expect((await operator.list()).transactions).toEqual([]);
  expect((await rowOf(scene, decided)).verdict).toBe('abort');
  expect((await rowOf(scene, undecided)).verdict).toBe('commit');
  expect(await operator.show(decided)).toMatchObject({
    transaction: undefined,
    acts: [{ what: 'forget' }, { who: 'Ada' }],
  });
});

test('a last resource that cannot be asked may hold a commit, so a rollback takes force', async () => {
  const scene = await newScene(servers, { extra: { postgres: { kind: 'local' } } });
  const { decided, undecided } = await scene.strand();
  const operator = await scene.operator({ datasources: { mariadb: scene.mariadb.url } });
  await expect(operator.resolve(decided, 'abort', act)).rejects.toMatchObject(refusal('FORCE_NEEDED', /"postgres"/));
  expect(await operator.resolve(undecided, 'abort', forced)).toMatchObject({ finished: [{}], heuristic: [{}, {}] });
  expect(await (await scene.operator()).resolve(decided, 'commit', act)).toMatchObject({
    forced: false,
    finished: [{}],
  });
  expect(await scene.state()).toEqual(both(1));
});

test('a decision whose server is not there is kept until it is forgotten by force', async () => {
  const scene = await newScene(servers);
  const { decided } = await scene.strand();
  const operator = await scene.operator({ datasources: { postgres: scene.postgres.url } });
  expect((await operator.list()).transactions[0]).toMatchObject({
    id: decided,
    reason: 'unreachable',
    decision: 'commit',
  });
  await expect(operator.forget(decided, act)).rejects.toMatchObject(refusal('FORCE_NEEDED', /not heuristic/));
  await operator.forget(decided, forced);
  expect((await operator.list()).transactions.map(({ id }) => id)).not.toContain(decided);
});

test('a branch that was rolled back by hand against its commit stays forgotten', async () => {
  const scene = await newScene(servers);
  const application = await scene.application();
  const { id } = await application.holdDecided(1, 'postgres');
  await application.crash();
  await scene.postgres.query(`rollback prepared '${(await scene.postgres.prepared())[0]}'`);
  const operator = await scene.operator();
  expect((await operator.list()).transactions).toMatchObject([{ id, state: 'heuristic', decision: 'commit' }]);
  await operator.forget(id, act);
  expect((await operator.recover()).heuristic).toEqual([]);
});

test('a foreign branch is touched only by force, and its name stays text', async () => {
  const scene = await newScene(servers);
  const operator = operatorOf(await scene.open());
  await scene.postgres.query("begin; insert into entries values (1); prepare transaction 'it''s; drop table entries'");
  await scene.mariadb.query(
    "xa start 'a','b',7; insert into entries values (1); xa end 'a','b',7; xa prepare 'a','b',7",
  );
  const ids = (await operator.list()).transactions.map(({ id }) => id);
  expect(ids.toSorted()).toEqual(["'a','b',7", "it's; drop table entries"]);
  for (const id of ids) {
    await expect(operator.resolve(id, 'abort', act)).rejects.toMatchObject(refusal('FORCE_NEEDED', /another product/));
    for (const wrong of [{ why: ' ' }, { force: 'false' }])
      await expect(operator.resolve(id, 'commit', { ...forced, ...wrong })).rejects.toMatchObject(refusal('INVALID'));
    await until(async () => (await operator.resolve(id, 'commit', forced)).finished.length === 1);
  }
  expect(await scene.state()).toEqual(both(1));
});

test("only the application's own operator can make its resource forget a heuristic outcome", async () => {
  const scene = await newScene(servers, { log: 'postgres' });
  const held = new Set();
  const queue = {
    name: 'queue',
    prepare: (xid) => void held.add(xid),
    commit: () => 'rolledBack',
    rollback: (xid) => void held.delete(xid),
    recover: () => [...held],
    forget: (xid) => void held.delete(xid),
  };
  const tm = await scene.open({ resources: [queue] });
  const { transactionId, code } = await tm
    .transaction(async (tx) => {
      tx.enlist(queue);
      await tm.datasource('postgres').query('insert into entries values (1)');
      await expect(operatorOf(tm).resolve(tx.id, 'abort', forced)).rejects.toMatchObject(refusal('OWNER_RUNNING'));
    })
    .catch((error) => error);
  expect(code).toBe('HEURISTIC');
  await expect((await scene.operator()).forget(transactionId, act)).rejects.toMatchObject(
    refusal('FORCE_NEEDED', /"queue"/),
  );
  await operatorOf(tm).forget(transactionId, act);
  expect([held.size, (await tm.recover()).heuristic]).toEqual([0, []]);
});

test('an unlogged last resource whose answer was lost leaves the verdict to an operator, by force', async () => {
  const scene = await newScene(servers, { log: 'postgres' });
  const mail = { name: 'mail', unlogged: true, commit: () => Promise.reject(new Error('lost')), rollback() {} };
  const tm = await scene.open({ resources: [mail] });
  const { transactionId: id } = await tm
    .transaction((tx) => tx.enlist(mail) && tm.datasource('mariadb').query('insert into entries values (1)'))
    .catch((error) => error);
  const operator = operatorOf(tm);
  expect((await operator.show(id)).transaction).toMatchObject({ reason: 'lastResource', decision: 'pending' });
  await expect(operator.resolve(id, 'abort', act)).rejects.toMatchObject(refusal('FORCE_NEEDED', /"mail"/));
  expect((await operator.resolve(id, 'commit', forced)).heuristic).toEqual([
    { resource: 'mariadb', outcome: 'committed' },
    { resource: 'mail', outcome: 'unknown' },
  ]);
  await operator.forget(id, act);
  expect([await scene.mariadb.ids(), (await operator.list()).transactions]).toEqual([[1], []]);
});

test('a forced verdict reaches a resource that the command does not know, which is never told to forget it', async () => {
  const scene = await newScene(servers, { log: 'postgres' });
  const held = new Set();
  const calls = [];
  const end = (call) => (xid) => void (held.delete(xid) && calls.push(call));
  const queue = {
    name: 'queue',
    prepare: (xid) => void held.add(xid),
    commit: end('commit'),
    // The application's recovery may pass between the two verdicts below, and must not end the branch then.
    rollback: () => Promise.reject(new Error('not now')),
    forget: end('forget'),
    recover: () => [...held],
  };
  const mail = { name: 'mail', unlogged: true, commit: () => Promise.reject(new Error('lost')), rollback() {} };
  const tm = await scene.open({ resources: [queue, mail] });
  const lose = () => tm.transaction((tx) => tx.enlist(queue) && tx.enlist(mail)).catch((error) => error.transactionId);
  const command = await scene.operator();

  const recovered = await lose();
  await command.resolve(recovered, 'commit', forced);
  await tm.recover();
  expect(calls).toEqual(['commit']);
  await command.forget(recovered, act);

  const forgotten = await lose();
  await command.resolve(forgotten, 'abort', forced);
  await command.resolve(forgotten, 'commit', forced);
  await operatorOf(tm).forget(forgotten, act);
  expect(calls).toEqual(['commit', 'commit']);
});

test('a branch on a datasource with recover: false keeps its decision, and is not called finished', async () => {
  const scene = await newScene(servers);
  const { decided, undecided } = await scene.strand();
  const datasources = { postgres: scene.postgres.url, mariadb: { url: scene.mariadb.url, recover: false } };
  const operator = await scene.operator({ datasources });
  const passedOver = [{ resource: 'mariadb', why: expect.stringContaining('recover: false') }];

  await expect(operator.forget(decided, forced)).rejects.toMatchObject(refusal('REFUSED', /recover: false/));
  expect((await operator.resolve(decided, 'commit', act)).unfinished).toMatchObject(passedOver);
  expect(await operator.resolve(undecided, 'abort', act)).toMatchObject({ finished: [{}], unfinished: passedOver });
  await expect(operator.resolve(undecided, 'abort', act)).rejects.toMatchObject(refusal('REFUSED', /recover: false/));
  expect((await doctor({ ...scene.settings, datasources })).at(-1).findings).toContainEqual(
    expect.objectContaining({ problem: expect.stringMatching(/2 prepared branches.*recover: false/) }),
  );
  await (await scene.operator()).recover();
  expect(await scene.state()).toEqual(both(1));
});

test('forgetting twice does not drop a decision whose servers all answer', async () => {
  const scene = await newScene(servers);
  const { undecided } = await scene.strand();
  const operator = await scene.operator();
  await operator.resolve(undecided, 'commit', forced);
  await operator.forget(undecided, forced);
  // It is kept because MariaDB's OK to that commit may have been false.
  await expect(operator.forget(undecided, forced)).rejects.toMatchObject(refusal('REFUSED', /nothing to forget/));
  expect((await operator.resolve(undecided, 'commit', act)).forced).toBe(false);
});

test("root may read another user's log folder, and may not write to it", async () => {
  const dir = newFolder();
  await (await openManager({ log: { dir } })).close();
  if (process.geteuid() === 0) chownSync(dir, 1234, 1234);
  const asRoot = vi.spyOn(process, 'geteuid').mockReturnValue(0);
  onTestFinished(() => asRoot.mockRestore());
  const operator = await openOperator({ log: { dir } });
  onTestFinished(() => operator.close());
  expect((await operator.list()).transactions).toEqual([]);
  await expect(operator.recover()).rejects.toMatchObject(refusal('CONFIG', /sudo -u/));
});
