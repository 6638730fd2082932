// Who meets whom. A ratio is [contender, clients, baseline, the least that is aimed at, the baseline's clients].
import { hasBitronix } from './contest.js';
import { startRelay } from './relay.js';

export const addedDelayMs = 2;
const logs = { table: 'unanim, table log', folder: 'unanim, file log' };
const { table, folder } = logs;

const managed = (log, banks, title = logs[log]) => ({ title, program: 'managed.transfer', options: { log }, banks });

function twoDatabases(banks) {
  return [
    { title: 'plain', program: 'by-hand.plain', banks },
    { title: 'serial', program: 'by-hand.serial', banks },
    ...(hasBitronix ? [{ title: 'Bitronix', program: 'bitronix', banks, warmUpMs: 15_000 }] : []),
    managed('table', banks),
    managed('folder', banks),
  ];
}

export const cases = {
  loopback: async ({ pair }) => ({
    title: 'Two databases, on loopback',
    contenders: [
      ...twoDatabases(pair),
      { title: 'bare, table log', program: 'bare.table', banks: pair },
      { title: 'bare, file log', program: 'bare.folder', banks: pair },
    ],
    clients: [1, 32],
    ratios: [
      [table, 1, 'plain', 0.75],
      [table, 32, 'plain', 0.95],
      [folder, 1, 'serial', 1.5],
      [folder, 32, 'serial', 1.25],
      [table, 1, 'Bitronix', 1.3],
      [table, 32, 'Bitronix', 2],
      ...[1, 32].map((clients) => ['bare, table log', clients, 'plain']),
      ...[1, 32].map((clients) => ['bare, file log', clients, 'serial']),
      ['plain', 32, 'Bitronix'],
    ],
  }),

  async delayed({ pair }) {
    const contenders = twoDatabases(pair);
    // Relays of its own keep the recovery passes of an idle contender out of the count of another.
    for (const each of contenders)
      each.relays = await Promise.all(pair.map(({ url }) => startRelay(url, addedDelayMs)));
    return {
      title: `Two databases, ${addedDelayMs} ms added`,
      contenders,
      clients: [1, 32],
      ratios: [table, folder].map((title) => [title, 1, 'plain', 0.9]),
    };
  },

  single: async ({ pair: [postgres, mariadb] }) => ({
    title: 'One database',
    contenders: [
      { title: 'pg.Pool', program: 'by-hand.postgres', banks: [postgres] },
      managed('folder', [postgres], 'unanim, PostgreSQL'),
      { title: "mysql2's pool", program: 'by-hand.mariadb', banks: [mariadb] },
      managed('folder', [mariadb], 'unanim, MariaDB'),
      managed('table', [mariadb], 'unanim, MariaDB with the log'),
      { title: 'bare, MariaDB', program: 'bare.mariadb', banks: [mariadb] },
    ],
    clients: [1, 32],
    ratios: [1, 32].flatMap((clients) => [
      ['unanim, PostgreSQL', clients, 'pg.Pool', 1],
      ['unanim, MariaDB', clients, "mysql2's pool", 1],
      ['unanim, MariaDB with the log', clients, "mysql2's pool", 1],
      ['bare, MariaDB', clients, "mysql2's pool"],
    ]),
  }),

  select: async ({ pair: [postgres] }) => ({
    title: 'A point SELECT, 10 connections',
    contenders: [
      { title: 'pg.Pool', program: 'by-hand.select' },
      { title: 'pg.Pool, named statement', program: 'by-hand.select', options: { named: true } },
      { title: 'unanim', program: 'managed.select' },
    ].map((each) => ({ ...each, banks: [postgres], poolSize: 10, writes: false })),
    clients: [32],
    ratios: [
      ['unanim', 32, 'pg.Pool', 1.15],
      ['unanim', 32, 'pg.Pool, named statement'],
    ],
  }),

  overload: async ({ pair }) => ({
    title: 'Ten times the pool',
    contenders: [managed('table', pair), managed('folder', pair)],
    clients: [32, 320],
    ratios: [table, folder].map((title) => [title, 320, title, 0.85, 32]),
  }),

  async branches({ banksOf }) {
    const all = await banksOf(8);
    const titleOf = (count) => `${count} branches`;
    return {
      title: 'More databases, table log',
      contenders: [2, 4, 8].map((count) => managed('table', all.slice(0, count), titleOf(count))),
      clients: [1],
      ratios: [4, 8].map((count) => [titleOf(count), 1, titleOf(2), 2 / count]),
    };
  },

  async processes({ pair }) {
    const titleOf = (log, processes) => `${logs[log]}, ${processes} ${processes > 1 ? 'processes' : 'process'}`;
    return {
      title: 'Processes on one log',
      contenders: Object.keys(logs).flatMap((log) =>
        [1, 2, 4].map((processes) => ({ ...managed(log, pair, titleOf(log, processes)), processes })),
      ),
      clients: [32],
      ratios: Object.keys(logs).flatMap((log) => [2, 4].map((n) => [titleOf(log, n), 32, titleOf(log, 1)])),
    };
  },
};
