/** The name under which a datasource is looked up: `java:/OrdersDS`, `java:OrdersDS` and `OrdersDS` are one. */
export function canonicalName(name: string): string {
  return name.replace(/^java:\/?/, '');
}

/** The known word that `word` is most likely a misspelling of. */
export function nearest(word: string, known: Iterable<string>): string | undefined {
  if (word.length > 200) return undefined;
  const typed = letters(word);
  let best: string | undefined;
  let least = Math.max(1, Math.floor(typed.length / 3)) + 1;
  for (const candidate of known) {
    const meant = letters(candidate);
    // A name cut short, such as one without its unit, is as good as one slip.
    const cutShort = typed.length >= 4 && typed !== meant && meant.startsWith(typed);
    const slips = cutShort ? 1.5 : distance(typed, meant);
    if (slips < least) [best, least] = [candidate, slips];
  }
  return best;
}

function letters(word: string): string {
  return word.toLowerCase().replace(/[-_\s]/g, '');
}

/** Counts insertions, deletions, changes and swaps of neighbours. */
function distance(a: string, b: string): number {
  let older: number[] = [];
  let last = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      const swap = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? (older[j - 2] ?? Infinity) + 1 : Infinity;
      const change = (last[j - 1] ?? 0) + (a[i - 1] === b[j - 1] ? 0 : 1);
      row.push(Math.min((last[j] ?? 0) + 1, (row[j - 1] ?? 0) + 1, change, swap));
    }
    [older, last] = [last, row];
  }
  return last[b.length] ?? 0;
}
