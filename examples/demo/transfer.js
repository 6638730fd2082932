/** Moves `amount` from checking to savings. Both updates commit, or neither does. */
export function transfer(tm, settings, amount) {
  const checking = tm.datasource('checking');
  const savings = tm.datasource('savings');
  // Placeholders are each driver's own, and savings is MariaDB only where that is installed.
  const placeholder = settings.datasources.savings.startsWith('mysql:') ? '?' : '$1';

  return tm.transaction(async () => {
    await savings.query(`update account set balance = balance + ${placeholder}`, [amount]);
    await checking.query('update account set balance = balance - $1', [amount]);
  });
}
