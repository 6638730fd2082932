// Reads just enough of a statement to tell what it does to the transaction.

const plain = /^[\s(]*(?:select|insert|update|delete|replace|with)\s/i;
const token =
  /\s+|(?:#|--(?=\s|$))[^\n]*|\/\*M?!\d*|\*\/|\/\*[\s\S]*?(?:\*\/|$)|(@?@?[\w$\u0080-\uffff]+|`[^`]*`|:=|\S)/y;

const committing = new Set(
  'ALTER BACKUP CACHE CHANGE CHECK COMMIT FLUSH GRANT INSTALL LOCK OPTIMIZE RENAME REPAIR RESET REVOKE START STOP TRUNCATE UNINSTALL'.split(
    ' ',
  ),
);
const transparent = new Set(
  'SELECT INSERT UPDATE DELETE REPLACE WITH VALUES TABLE ( SHOW DESC DESCRIBE EXPLAIN DO USE SET SAVEPOINT RELEASE ROLLBACK PREPARE DEALLOCATE LOAD CREATE DROP'.split(
    ' ',
  ),
);

/** True for ordinary reads and writes, which can neither commit nor change the session. */
export function isPlain(sql: string): boolean {
  return plain.test(sql);
}

export function findTransactionEnd(sql: string): string | undefined {
  if (plain.test(sql)) return undefined;
  for (const words of readings(sql)) {
    const end = endIn(words);
    if (end) return end;
  }
  return undefined;
}

/** Also true for a statement that runs others, such as CALL, where only the server knows. */
export function mayEndTransaction(sql: string): boolean {
  if (plain.test(sql)) return false;
  return readings(sql).some((words) => words[0] !== undefined && (!transparent.has(words[0]) || !!endIn(words)));
}

export function isRollbackToSavepoint(sql: string): boolean {
  return readings(sql).every((words) => words[0] === 'ROLLBACK' && !endIn(words));
}

export function firstWord(sql: string): string | undefined {
  return wordsOf(sql, true)[0];
}

/** Whether the server runs a comment that names a version depends on its own, so both readings count. */
function readings(sql: string): string[][] {
  return /\/\*M?!/.test(sql) ? [wordsOf(sql, true), wordsOf(sql, false)] : [wordsOf(sql, true)];
}

/** The first words, in upper case. All of them for SET, which takes a list. */
function wordsOf(sql: string, runsComments: boolean): string[] {
  let words: string[] = [];
  let at = 0;
  while (at < sql.length && (words.length < 5 || words[0] === 'SET')) {
    token.lastIndex = at;
    const [text, word] = token.exec(sql) ?? [sql];
    at += text.length;
    if (word === undefined) {
      if (!runsComments && /^\/\*M?!/.test(text)) {
        const close = sql.indexOf('*/', at);
        at = close < 0 ? sql.length : close + 2;
      }
      continue;
    }
    if (word === "'" || word === '"') at = endOfString(sql, at, word);
    words.push(word.toUpperCase());
    if (words[0] === 'SET' && words[1] === 'STATEMENT' && words.at(-1) === 'FOR') words = [];
  }
  return words;
}

function endOfString(sql: string, from: number, quote: string): number {
  let at = from;
  while (at < sql.length && sql[at] !== quote) at += sql[at] === '\\' ? 2 : 1;
  return at + 1;
}

function endIn(words: readonly string[]): string | undefined {
  const [first = '', second = '', third, fourth] = words;
  const both = /^[A-Z]+$/.test(second) ? `${first} ${second}` : first;
  switch (first) {
    case 'BEGIN':
      // Anything longer is a compound statement.
      return second === '' || second === ';' || second === 'WORK' ? first : undefined;
    case 'COMMIT':
      return first;
    case 'ROLLBACK':
      return second === 'TO' || third === 'TO' ? undefined : first;
    case 'XA':
      return second === 'RECOVER' ? undefined : both;
    case 'CREATE':
      return (second === 'OR' ? fourth : second) === 'TEMPORARY' ? undefined : second === 'OR' ? first : both;
    case 'DROP':
      return second === 'TEMPORARY' || second === 'PREPARE' ? undefined : both;
    case 'ANALYZE':
      return /^TABLES?$/.test(second) || /^(?:LOCAL|NO_WRITE_TO_BINLOG)$/.test(second) ? 'ANALYZE TABLE' : undefined;
    case 'LOAD':
      return second === 'INDEX' ? both : undefined;
    case 'TRUNCATE':
    case 'GRANT':
    case 'REVOKE':
      return first;
    case 'SET':
      if (second === 'PASSWORD' || (second === 'DEFAULT' && third === 'ROLE')) return both;
      return words.some((word, at) => /^(?:@@)?`?AUTOCOMMIT`?$/.test(word) && /^:?=$/.test(words[at + 1] ?? ''))
        ? 'SET autocommit'
        : undefined;
    default:
      return committing.has(first) ? both : undefined;
  }
}
