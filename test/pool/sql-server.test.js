// SQL Server through the manager. The server is the scripted one, so this shows our side of each exchange only.
import { describe, expect, test } from 'vitest';
import { newDatabase, newFolder, openManager } from '../support/manager.js';
import { startProxy } from '../support/proxy.js';
import { startTds } from '../support/tds/server.js';
import { until } from '../support/until.js';
import { classic, descriptor, failureOf, insert, openXml, usePostgres } from './support.js';

const servers = usePostgres();
const commit = /^commit/i;

async function stage(finished) {
  const [tds, orders, proxy] = await Promise.all([
    startTds(),
    newDatabase(servers.postgres),
    startProxy(servers.postgres),
  ]);
  finished(() => Promise.all([tds.stop(), proxy.stop()]));
  const ledger = tds.createDatabase();
  await ledger.query('create table entries (id int)');
  const datasources = { ledger: { url: ledger.url, tls: false }, orders: proxy.route(orders.url) };
  const stored = async () => [ledger.rows('entries').map(({ id }) => id), await orders.ids()];
  const settled = (tm) => until(() => tm.recover().then(async () => (await orders.prepared()).length === 0));
  return { tds, ledger, orders, proxy, datasources, stored, settled };
}

const writeBoth = (tm, id, then = () => {}) =>
  tm.transaction(async (tx) => {
    await tm.datasource('ledger').query('insert into entries (id) values (@id)', { id });
    await insert(tm.datasource('orders'), id);
    return then(tx);
  });

describe.concurrent.each(['the last resource', 'the home of the log'])('SQL Server as %s', (role) => {
  async function open({ onTestFinished }) {
    const s = await stage(onTestFinished);
    const log = role === 'the last resource' ? { dir: newFolder(onTestFinished) } : { datasource: 'ledger' };
    const settings = { datasources: s.datasources, log, recovery: { graceMs: 100 } };
    const reopen = () => openManager(settings, onTestFinished);
    return { ...s, reopen, tm: await reopen() };
  }

  test('commits and rolls back with PostgreSQL, and leaves no decision behind', async (context) => {
    const { tm, ledger, stored } = await open(context);
    await writeBoth(tm, 1);
    await expect(writeBoth(tm, 2, (tx) => tx.setRollbackOnly())).rejects.toMatchObject({ code: 'ROLLED_BACK' });
    expect([await stored(), tm.stats().log.writes]).toEqual([[[1], [1]], 0]);
    await tm.close();
    expect(ledger.rows('unanim_decisions').filter(({ verdict }) => verdict === 'commit')).toEqual([]);
  });

  test('learns from the table that a commit whose answer was lost went through', async (context) => {
    const { tm, tds, stored, settled } = await open(context);
    const fault = await writeBoth(tm, 1, () => tds.fault(commit, 'loseAnswer'));
    await settled(tm);
    expect([fault.hit, await stored()]).toEqual([true, [[1], [1]]]);
  });

  test('learns from the table that a commit which was cut off did not', async (context) => {
    const { tm, tds, stored, settled } = await open(context);
    await expect(writeBoth(tm, 1, () => tds.fault(commit, 'cut'))).rejects.toMatchObject({ code: 'ROLLED_BACK' });
    await settled(tm);
    await writeBoth(tm, 2);
    expect(await stored()).toEqual([[2], [2]]);
  });

  test('holds the decision by which the next process commits a branch', async (context) => {
    const { tm, proxy, orders, stored, settled, reopen } = await open(context);
    proxy.rule({ match: 'commit prepared', action: 'resetBefore', times: 1000 });
    await writeBoth(tm, 1);
    await tm.close();
    expect(await orders.prepared()).toHaveLength(1);
    proxy.restore();
    await settled(await reopen());
    expect(await stored()).toEqual([[1], [1]]);
  });
});

describe.concurrent('SQL Server', () => {
  test('logs a transaction that it takes no part in', async ({ onTestFinished }) => {
    const { datasources, orders } = await stage(onTestFinished);
    const settings = { datasources: { ...datasources, again: orders.url }, log: { datasource: 'ledger' } };
    const tm = await openManager(settings, onTestFinished);
    await tm.transaction(() => Promise.all([insert(tm.datasource('orders'), 1), insert(tm.datasource('again'), 2)]));
    expect([await orders.ids(), tm.stats().log.writes]).toEqual([[1, 2], 1]);
  });

  test('as kind none keeps its write through a rollback, and gets no table', async ({ onTestFinished }) => {
    const { datasources, ledger, stored } = await stage(onTestFinished);
    datasources.ledger.kind = 'none';
    const tm = await openManager({ datasources }, onTestFinished);
    await failureOf(writeBoth(tm, 1, (tx) => tx.setRollbackOnly()));
    expect([await stored(), [...ledger.tables.keys()]]).toEqual([[[1], []], ['entries']]);
  });

  test('loads from an xa-datasource as the last resource, with a warning', async ({ onTestFinished }) => {
    const { tds, ledger, orders, stored } = await stage(onTestFinished);
    const url = `jdbc:sqlserver://127.0.0.1:${tds.port};databaseName=${ledger.name};encrypt=false`;
    const tm = await openXml(
      descriptor(classic('ledger', ledger, { url }), classic('orders', orders)),
      {},
      onTestFinished,
    );
    await writeBoth(tm, 1);
    expect([tm.datasource('ledger').kind, await stored()]).toEqual(['local', [[1], [1]]]);
    expect(tm.logged.filter(({ level }) => level === 'warn')).toMatchObject([
      { message: expect.stringMatching(/no XA/) },
    ]);
  });
});
