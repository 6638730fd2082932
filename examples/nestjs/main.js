// npm run example nestjs
import 'reflect-metadata';
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { NestFactory } from '@nestjs/core';
import { databases } from '../databases.js';

// Decorators need the compiler.
const cwd = fileURLToPath(new URL('.', import.meta.url));
execFileSync(process.execPath, ['../../node_modules/typescript/bin/tsc'], { cwd, stdio: 'inherit' });
const { Bank, BankModule } = await import('./dist/bank.js');

const { postgres, mysql, stop } = await databases();
const settings = { datasources: { checking: postgres, savings: mysql }, log: { datasource: 'checking' } };
const app = await NestFactory.createApplicationContext(BankModule.forRoot(settings), { logger: ['error'] });
const bank = app.get(Bank);
for (const name of ['checking', 'savings']) {
  await bank.tm.datasource(name).query('create table if not exists bank_account as select 100 as balance');
}

for (const amount of [60, 60]) {
  const outcome = await bank.transfer(amount).catch((error) => error.message);
  const [checking, savings] = await Promise.all([bank.balance('checking'), bank.balance('savings')]);
  console.log(`Move ${amount}: ${outcome ?? 'Done'}. Checking ${checking}, savings ${savings}`);
}

await app.close();
await stop();
