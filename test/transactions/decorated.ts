// Compiled by decorator.test.js, once for each kind of decorator.
import { type TransactionManager, transactional } from 'unanim';

export function classesFor(manager: TransactionManager) {
  class Ledger {
    constructor(private readonly tm: TransactionManager) {}

    @transactional((self: Ledger) => self.tm, { name: 'add' })
    async add(id: number, fail = false): Promise<string | undefined> {
      await this.tm.datasource('a').query('insert into entries values ($1)', [id]);
      await this.audit(id);
      if (fail) throw new Error('refused');
      return this.tm.current?.name;
    }

    @transactional(manager, { propagation: 'requiresNew' })
    private async audit(id: number): Promise<void> {
      await manager.datasource('a').query('insert into entries values ($1)', [id + 100]);
    }

    @transactional(() => manager)
    static async status() {
      return manager.current?.status;
    }
  }
  return { Ledger };
}

export function refusedByTheCompiler(manager: TransactionManager) {
  class Wrong {
    // @ts-expect-error: its callers would get a promise
    @transactional(manager)
    count(): number {
      return 1;
    }
  }
  return Wrong;
}
