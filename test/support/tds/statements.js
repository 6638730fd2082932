// The T-SQL that the scripted server understands. Statements end with a semicolon; a table's first column is its key.
import { compile, notUnderstood, splitList } from './expressions.js';
import { doneBits, tokens } from './protocol.js';
import { SqlError } from './session.js';

const levels = [undefined, 'read uncommitted', 'read committed', 'repeatable read', 'serializable', 'snapshot'];
const bareName = (name) => name.split('.').at(-1).replace(/[[\]]/g, '').toLowerCase();

/** Runs sp_executesql or a procedure, which must leave @@TRANCOUNT as it found it. */
export async function runNested(session, sql, variables) {
  const { trancount, options } = session;
  session.options = { ...options };
  session.depth++;
  try {
    await runBatch(session, sql, variables);
  } finally {
    session.depth--;
    session.options = options;
  }
  if (session.trancount !== trancount) report(session, new SqlError(266, 'The transaction count has changed.'));
}

export async function runBatch(session, sql, given) {
  const variables = { ...given };
  let literals = 0;
  const lift = (value) => {
    variables[`@_${++literals}`] = value;
    return `@_${literals}`;
  };
  const text = sql
    .replace(/(?:\bN)?'((?:[^']|'')*)'/g, (_, body) => lift(body.replaceAll("''", "'").replace(/\\\r?\n/g, '')))
    .replace(/CONVERT\(nvarchar\(max\), 0x(\w*)\)/gi, (_, hex) => lift(Buffer.from(hex, 'hex').toString('utf16le')));
  // tedious sends its first SETs on lines of their own.
  await runAll({ session, variables, inTry: false }, text.replace(/\n(?=set )/g, ';').replace(/\s+/g, ' '));
}

export function report(session, error) {
  session.output.push(tokens.error(error));
  session.done(undefined, doneBits.error);
}

async function runAll(context, text) {
  for (const [statement] of text.matchAll(/begin try .*? end catch|[^;\s][^;]*/gi)) {
    try {
      await runOne(context, statement.trim());
    } catch (error) {
      if (!(error instanceof SqlError) || context.inTry || error.ends !== 'statement') throw error;
      if (context.session.options.xact_abort) throw error;
      report(context.session, error);
    }
  }
}

async function runOne(context, statement) {
  for (const [pattern, run] of statements) {
    const match = pattern.exec(statement);
    if (!match) continue;
    const { session, variables } = context;
    const of = (expression) => compile(expression, variables, session);
    await session.server.beforeStatement(statement, session);
    return run({ ...context, database: session.database, of, value: (text) => of(text)() }, ...match.slice(1));
  }
  throw notUnderstood(statement);
}

function tableOf({ database }, name) {
  const table = database.tables.get(bareName(name));
  if (!table) throw new SqlError(208, `There is no table ${name}.`, { ends: 'batch' });
  return table;
}

/** The records that a statement comes across, in the order of their keys. */
function candidates(table, matches) {
  const found = [...table.records].filter(([, { committed, current }]) => [committed, current].some(matches));
  return found.sort(([a], [b]) => (a < b ? -1 : 1)).map(([, record]) => record);
}

function filterOf({ of }, where) {
  const test = of(where ?? '1 = 1');
  return (row) => row !== undefined && test(row);
}

async function change(context, name, where, next) {
  const { session } = context;
  const matches = filterOf(context, where);
  let count = 0;
  await session.statement(true, async () => {
    for (const record of candidates(tableOf(context, name), matches)) {
      await session.write(record, (row) => (matches(row) && ++count ? next(row) : row));
    }
  });
  session.done(count);
}

async function insert(context, name, listed, tuples) {
  const { session, value } = context;
  const table = tableOf(context, name);
  const names = listed ? splitList(listed.toLowerCase()) : table.columns;
  const rows = splitList(tuples).map((tuple) => splitList(tuple.slice(1, -1)).map(value));
  await session.statement(true, async () => {
    for (const values of rows) {
      const row = Object.fromEntries(table.columns.map((column) => [column, values[names.indexOf(column)] ?? null]));
      const key = row[table.columns[0]];
      if (!table.records.has(key)) table.records.set(key, {});
      await session.write(table.records.get(key), (present) => {
        if (present) throw new SqlError(2627, `Violation of the PRIMARY KEY of ${name}.`, { severity: 14 });
        return row;
      });
    }
  });
  session.done(rows.length);
}

function project({ session, of }, list, rows) {
  const columns = splitList(list).map((item) => /^(.*?)(?: as (\w+))?$/i.exec(item));
  const pairs = columns.map(([, expression, alias]) => [alias ?? expression, of(expression)]);
  const projected = rows.map((row) => Object.fromEntries(pairs.map(([name, read]) => [name, read(row)])));
  session.send(projected, Object.keys(Object.fromEntries(pairs)));
}

async function select(context, top, list, name, hints, where) {
  const { session, database } = context;
  const table = tableOf(context, name);
  const matches = filterOf(context, where);
  const dirty = session.options.isolation === 1 && !/readcommitted/i.test(hints);
  const rows = [];
  await session.statement(false, async () => {
    for (const record of candidates(table, matches)) {
      if (record.owner && record.owner !== session && /readpast/i.test(hints)) continue;
      if (!dirty && !database.readCommittedSnapshot) await session.waitFor(record);
      rows.push(dirty || record.owner === session ? record.current : record.committed);
    }
  });
  project(context, list === '*' ? table.columns.join() : list, rows.filter(matches).slice(0, top));
}

async function tryCatch(context, body, handler) {
  try {
    await runAll({ ...context, inTry: true }, body);
  } catch (caught) {
    if (!(caught instanceof SqlError) || caught.number === 208 || caught.severity >= 20) throw caught;
    const { session } = context;
    if (session.trancount > 0 && (caught.ends === 'transaction' || session.options.xact_abort)) session.doomed = true;
    await runAll({ ...context, caught }, handler);
  }
}

const others = (session) => [...session.server.sessions].filter((other) => other.database === session.database);
const writable = (database) => Number(!database.readOnly);

/** Queries of the catalog are known by a telltale word and answered from the model. Their SQL is not checked. */
const catalog = [
  [
    /serverproperty/i,
    ({ session, database }) =>
      session.send([
        { session: session.id, writable: writable(database), place: `tds/${database.name}/${database.guid}` },
      ]),
  ],
  [/databasepropertyex/i, ({ session, database }) => session.send([{ writable: writable(database) }])],
  [/sys\.dm_exec_sessions/i, ({ session }) => session.send([{ level: session.options.isolation }])],
  [
    /delayed_durability_desc/i,
    ({ session, database }) => session.send([{ name: `[${database.name}]`, durability: database.delayedDurability }]),
  ],
  [
    /object_schema_name/i,
    ({ session, database: { name, tables } }) =>
      session.send([{ name: `[${name}].[dbo].[unanim_decisions]`, present: Number(tables.has('unanim_decisions')) }]),
  ],
  [
    /sys\.dm_os_waiting_tasks/i,
    ({ session }) => {
      const waiting = [...session.server.sessions].filter((other) => other.waitsFor?.owner);
      const waits = waiting.map((other) => ({ waiter: other.id, holder: other.waitsFor.owner.id }));
      session.send(waits, ['waiter', 'holder']);
    },
  ],
  [
    /^exec (@\w+) = sp_getapplock @resource = (@\w+)/i,
    ({ session, variables }, status, resource) => {
      session.appLocks.add(variables[resource]);
      variables[status] = 0;
    },
  ],
  [
    /applock_test\(\S+, (@\w+)/i,
    ({ session, variables }, resource) =>
      session.send([{ present: Number(others(session).some((other) => other.appLocks.has(variables[resource]))) }]),
  ],
];

const statements = [
  [/^begin try (.*) end try begin catch (.*) end catch$/i, tryCatch],
  ...catalog,
  [
    /^if object_id\((@\w+), \S+\) is null (.*)/i,
    (context, name, then) => context.database.tables.has(bareName(context.value(name))) || runOne(context, then),
  ],
  [/^if (.*?) ((?:throw|rollback|commit)\b.*)/i, (context, test, then) => context.value(test) && runOne(context, then)],
  [
    /^throw(?: (\d+), (@\w+), \d+)?$/i,
    ({ caught, value }, number, text) => {
      throw new SqlError(Number(number ?? caught.number), text ? value(text) : caught.message, { ends: 'batch' });
    },
  ],
  [/^declare (@\w+) \w+$/i, ({ variables }, name) => Object.assign(variables, { [name]: null })],
  [
    /^set transaction isolation level (.*)/i,
    ({ session }, level) => Object.assign(session.options, { isolation: levels.indexOf(level.toLowerCase()) }),
  ],
  [
    /^set (\w+) (\S+)$/i,
    ({ session }, name, to) => {
      session.options[name.toLowerCase()] = /^-?\d+$/.test(to) ? Number(to) : /^on$/i.test(to);
    },
  ],
  [
    /^begin tran(?:saction)?$/i,
    ({ session }) => {
      if (session.trancount === 0 && session.options.implicit_transactions) session.begin();
      session.begin();
    },
  ],
  [/^commit(?: tran(?:saction)?)?$/i, ({ session }) => session.commit()],
  [/^save tran(?:saction)? (\w+)$/i, ({ session }, name) => session.save(name)],
  [/^rollback tran(?:saction)? (\w+)$/i, ({ session }, name) => session.rollbackTo(name)],
  [
    /^rollback(?: tran(?:saction)?)?$/i,
    ({ session }) => {
      if (session.trancount === 0) throw new SqlError(3903, 'ROLLBACK has no transaction to end.');
      session.rollback();
    },
  ],
  [
    /^waitfor delay (@\w+)$/i,
    async ({ session, value }, delay) => {
      const end = performance.now() + Date.parse(`1970-01-01T${value(delay)}Z`);
      while (performance.now() < end) await session.pause();
    },
  ],
  [/^kill (\d+)$/i, ({ session }, id) => session.server.killSession(Number(id))],
  [/^exec (\w+)$/i, ({ session, database }, name) => runNested(session, database.procedures[name], {})],
  [
    /^create table (\S+) \((.*)\)$/i,
    ({ database }, name, list) => {
      if (database.tables.has(bareName(name))) throw new SqlError(2714, `${name} exists already.`);
      const columns = splitList(list).map((column) => column.split(' ')[0].toLowerCase());
      database.tables.set(bareName(name), { columns, records: new Map() });
    },
  ],
  [/^drop table (?:if exists )?(\S+)$/i, ({ database }, name) => database.tables.delete(bareName(name))],
  [/^insert into (\S+) (?:\((.*?)\) )?values (.*)$/i, insert],
  [/^delete from (\S+)(?: where (.*))?$/i, (context, name, where) => change(context, name, where, () => undefined)],
  [
    /^update (\S+) set (.*?)(?: where (.*))?$/i,
    (context, name, list, where) => {
      const pairs = splitList(list).map((item) => item.split(/ ?= ?/));
      const changes = (row) => pairs.map(([column, to]) => [column.toLowerCase(), context.of(to)(row)]);
      return change(context, name, where, (row) => ({ ...row, ...Object.fromEntries(changes(row)) }));
    },
  ],
  [/^select (?:top \((\d+)\) )?(.*?) from (\S+)(?: with \((.*?)\))?(?: where (.*?))?(?: order by id)?$/i, select],
  [/^select (.*)$/i, (context, list) => project(context, list, [{}])],
];
