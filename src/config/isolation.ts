export type Isolation = 'readUncommitted' | 'readCommitted' | 'repeatableRead' | 'serializable';

/** Each level in the words of standard SQL. */
export const isolationSql: Readonly<Record<Isolation, string>> = {
  readUncommitted: 'READ UNCOMMITTED',
  readCommitted: 'READ COMMITTED',
  repeatableRead: 'REPEATABLE READ',
  serializable: 'SERIALIZABLE',
};

export const isolations = Object.keys(isolationSql) as Isolation[];

/** Reads a level in our spelling, in SQL's or in JDBC's. */
export function parseIsolation(text: string): Isolation | undefined {
  const letters = text.toLowerCase().replace(/^\s*transaction_|[\s_-]/g, '');
  return isolations.find((level) => level.toLowerCase() === letters);
}
