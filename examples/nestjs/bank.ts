import { type DynamicModule, Injectable, Module, type OnApplicationShutdown } from '@nestjs/common';
import { type Settings, TransactionManager, transactional } from 'unanim';

@Injectable()
export class Bank {
  constructor(readonly tm: TransactionManager) {}

  @transactional((self: Bank) => self.tm, { retries: 3 })
  async transfer(amount: number): Promise<void> {
    await this.tm.datasource('savings').query('update bank_account set balance = balance + ?', [amount]);
    await this.withdraw(amount);
  }

  @transactional((self: Bank) => self.tm, { propagation: 'mandatory' })
  async withdraw(amount: number): Promise<void> {
    const sql = 'update bank_account set balance = balance - $1 where balance >= $1';
    const { rowCount } = await this.tm.datasource('checking').query(sql, [amount]);
    if (rowCount === 0) throw new Error('Not enough money');
  }

  async balance(account: 'checking' | 'savings'): Promise<number | undefined> {
    const { rows } = await this.tm.datasource(account).query<{ balance: number }>('select balance from bank_account');
    return rows[0]?.balance;
  }
}

@Module({ providers: [Bank] })
export class BankModule implements OnApplicationShutdown {
  static forRoot(settings: Settings): DynamicModule {
    const manager = { provide: TransactionManager, useFactory: () => TransactionManager.open(settings) };
    return { module: BankModule, providers: [manager] };
  }

  constructor(private readonly tm: TransactionManager) {}

  onApplicationShutdown(): Promise<void> {
    return this.tm.close();
  }
}
