// Joins its caller's transaction. It has a database and a log of its own, and knows nothing of the caller's.
import { json } from 'node:stream/consumers';
import { joinHandler } from 'unanim/http';
import { serve, tm } from './serve.js';

async function charge(request, response) {
  const { id, total } = await json(request);
  await tm.datasource('billing').query('insert into charges (id, total) values (?, ?)', [id, total]);
  response.writeHead(204).end();
}

serve(joinHandler(tm, charge, { required: true }));
