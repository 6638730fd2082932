// Commits one transaction, leaves another hanging, and closes. Nothing here ends the process.
import { TransactionManager } from 'unanim';

const [settings, ...tables] = process.argv.slice(2);
const tm = await TransactionManager.open(JSON.parse(settings));
const insert = (id) =>
  Promise.all(['a', 'b'].map((name, n) => tm.datasource(name).query(`insert into ${tables[n]} (id) values (${id})`)));

await tm.transaction(() => insert(1));
await new Promise((resolve) => {
  tm.transaction(() => insert(2).then(() => new Promise(() => resolve()))).catch((error) => console.log(error.reason));
});
await tm.close();
