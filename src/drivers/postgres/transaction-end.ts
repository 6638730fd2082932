// Finds transaction control in SQL text. It reads only as much of the grammar as tells where statements start.

const ordinaryStart = /^\s*(?:select|insert|update|delete|with)\b/i;
const token =
  /--[^\n\r]*|\/\*|[eE]'|\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$|[\w\x80-\uffff][\w$\x80-\uffff]*|\S/g;
const commentEdge = /\/\*|\*\//g;
const continuation = /[ \t\f]*(?:--[^\n\r]*)?[\n\r](?:\s|--[^\n\r]*[\n\r])*'/y;
const routineStart = /^CREATE (?:OR REPLACE )?(?:FUNCTION|PROCEDURE)\b/;
const headLength = 4;

/** True only for text that is certainly one query or one DML statement. */
export function isOneOrdinaryStatement(sql: string): boolean {
  return ordinaryStart.test(sql) && !sql.includes(';');
}

export function findTransactionEnd(sql: string): string | undefined {
  if (isOneOrdinaryStatement(sql)) return undefined;
  let head: string[] = [];
  let previous = '';
  let depth = 0;
  let inBody = false;
  for (const word of tokens(sql)) {
    if (word === ';') {
      const found = inBody ? undefined : controlIn(head);
      if (found) return found;
      head = [];
    } else if (inBody && head.length === 0 && word === 'END') {
      // The END of a CASE never starts a statement, so this one closes the body.
      inBody = false;
      head = ['BODY'];
    } else if (word === 'ATOMIC' && previous === 'BEGIN' && depth === 0 && routineStart.test(head.join(' '))) {
      inBody = true;
      head = [];
    } else {
      if (word === '(') depth++;
      else if (word === ')') depth--;
      if (head.length < headLength) head.push(word);
    }
    previous = word;
  }
  return inBody ? undefined : controlIn(head);
}

function controlIn([first, second, third]: string[]): string | undefined {
  switch (first) {
    case 'BEGIN':
    case 'COMMIT':
    case 'END':
    case 'ABORT':
      return first;
    case 'ROLLBACK':
      return second === 'TO' || third === 'TO' ? undefined : first;
    case 'START':
      return second === 'TRANSACTION' ? 'START TRANSACTION' : undefined;
    case 'PREPARE':
      // A prepared statement may be named "transaction".
      return second === 'TRANSACTION' && third !== 'AS' && third !== '(' ? 'PREPARE TRANSACTION' : undefined;
    default:
      return undefined;
  }
}

/** Words in upper case and punctuation. Anything quoted is one quote mark, and comments are left out. */
function* tokens(sql: string): Generator<string> {
  for (let at = 0; at < sql.length; ) {
    token.lastIndex = at;
    const text = token.exec(sql)?.[0];
    if (text === undefined) return;
    at = token.lastIndex;
    if (text === '/*') {
      at = afterComment(sql, at);
    } else if (text === "e'" || text === "E'") {
      at = afterEscapeString(sql, at);
      yield "'";
    } else if (text === "'" || text === '"' || (text.length > 1 && text[0] === '$')) {
      const end = sql.indexOf(text, at);
      at = end < 0 ? sql.length : end + text.length;
      yield "'";
    } else if (!text.startsWith('--')) {
      yield text.toUpperCase();
    }
  }
}

function afterComment(sql: string, from: number): number {
  commentEdge.lastIndex = from;
  for (let depth = 1; depth > 0; ) {
    const edge = commentEdge.exec(sql);
    if (!edge) return sql.length;
    depth += edge[0] === '/*' ? 1 : -1;
  }
  return commentEdge.lastIndex;
}

function afterEscapeString(sql: string, from: number): number {
  for (let at = from; at < sql.length; at++) {
    if (sql[at] === '\\' || (sql[at] === "'" && sql[at + 1] === "'")) {
      at++;
    } else if (sql[at] === "'") {
      // A string that goes on in the next line keeps its escapes.
      continuation.lastIndex = at + 1;
      if (!continuation.test(sql)) return at + 1;
      at = continuation.lastIndex - 1;
    }
  }
  return sql.length;
}
