// Begins the transaction: has billing charge for an order, and then stores the order.
import { json } from 'node:stream/consumers';
import { serve, tm } from './serve.js';

serve(async (request, response) => {
  const { id, item, total } = await json(request);
  const placeOrder = async ({ signal }) => {
    const body = JSON.stringify({ id, total });
    const charge = await fetch(process.env.BILLING_URL, { method: 'POST', headers: tm.headers(), body, signal });
    if (!charge.ok) throw new Error(`Billing refused: ${(await charge.json()).message}`);
    await tm.datasource('orders').query('insert into orders (id, item) values ($1, $2)', [id, item]);
  };
  await tm.transaction(placeOrder, { name: `order ${id}` });
  response.writeHead(201).end(JSON.stringify({ id }));
});
