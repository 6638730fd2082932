// Orders are in PostgreSQL, through Kysely. Accounts are in MySQL, through Drizzle.
import { and, eq, gte, sql } from 'drizzle-orm';
import { int, mysqlTable } from 'drizzle-orm/mysql-core';
import { drizzle } from 'drizzle-orm/mysql2';
import express from 'express';
import { Kysely, PostgresDialect } from 'kysely';
import { OutcomeUnknownError } from 'unanim';
import { asMysqlPool } from 'unanim/mysql2';
import { asPgPool } from 'unanim/pg';

const accounts = mysqlTable('shop_accounts', { id: int().primaryKey(), balance: int().notNull() });
const isId = (value) => Number.isInteger(value) && value > 0 && value < 2 ** 31;

class NoFunds extends Error {}

export function createApp(tm) {
  const orders = new Kysely({ dialect: new PostgresDialect({ pool: asPgPool(tm.datasource('orders')) }) });
  const billing = drizzle(asMysqlPool(tm.datasource('billing')));

  async function placeOrder(account, total) {
    const order = await orders.insertInto('shop_orders').values({ account, total }).returningAll().executeTakeFirst();
    const [{ affectedRows }] = await billing
      .update(accounts)
      .set({ balance: sql`${accounts.balance} - ${total}` })
      .where(and(eq(accounts.id, account), gte(accounts.balance, total)));
    if (affectedRows === 0) throw new NoFunds();
    return order;
  }

  return express()
    .post('/orders', express.json(), async (request, response) => {
      const { account, total } = request.body ?? {};
      if (!isId(account) || !isId(total)) {
        return response.status(400).json({ error: 'account and total must be whole numbers above 0' });
      }
      try {
        // The answer goes out only after the commit.
        response.status(201).json(await tm.transaction(() => placeOrder(account, total), { retries: 3 }));
      } catch (error) {
        if (error instanceof NoFunds) response.status(402).json({ error: 'not enough money' });
        else if (error instanceof OutcomeUnknownError) response.status(504).json({ error: 'check your orders' });
        else throw error;
      }
    })
    .get('/books', async (_, response) => {
      const placed = await orders.selectFrom('shop_orders').selectAll().orderBy('id').limit(100).execute();
      response.json({ orders: placed, accounts: await billing.select().from(accounts).limit(100) });
    });
}
