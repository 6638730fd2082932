// What the two services have in common.
import { createServer } from 'node:http';
import { TransactionManager } from 'unanim';

export const tm = await TransactionManager.open(JSON.parse(process.env.SETTINGS));

export function serve(handler) {
  const server = createServer((request, response) =>
    handler(request, response).catch((error) => {
      response.writeHead(500).end(JSON.stringify({ code: error.code, message: error.message }));
    }),
  );
  server.listen(Number(process.env.PORT ?? 0), '127.0.0.1', () =>
    console.log(`http://127.0.0.1:${server.address().port}`),
  );
  process.once('SIGTERM', async () => {
    server.close();
    await tm.close();
    process.exit();
  });
}
