// Stores an invoice as a row and as a file: both or neither. Without a number it only recovers and lists.
//
//   node examples/file-resource/main.js POSTGRES_URL FOLDER [NUMBER]
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { TransactionManager } from 'unanim';
import { FileResource } from './file-resource.js';

const [url, folder, number] = process.argv.slice(2);
if (!url || !folder) {
  console.error('Usage: node examples/file-resource/main.js POSTGRES_URL FOLDER [NUMBER]');
  process.exit(2);
}

const invoices = join(folder, 'invoices');
const files = await FileResource.open('invoice-files', invoices);
// Opening finishes whatever a crash left, in the database and in the folder.
const tm = await TransactionManager.open({
  datasources: { shop: url },
  resources: [files],
  log: { dir: join(folder, 'log') },
});
try {
  const shop = tm.datasource('shop');
  await shop.query('create table if not exists invoices (id int primary key)');
  if (number) {
    await tm.transaction(async (tx) => {
      files.write(tx, `${number}.txt`, `Invoice ${number}\n`);
      await shop.query('insert into invoices (id) values ($1)', [number]);
    });
  }
  const { rows } = await shop.query('select id from invoices order by id');
  console.log('rows:', ...rows.map(({ id }) => id));
  console.log('files:', ...(await readdir(invoices)).filter((name) => !name.startsWith('.')).sort());
} finally {
  await tm.close();
}
