// Updates row 1 in two tables, one after the other, and says how that ended.
import { TransactionManager } from 'unanim';

const [settings, firstTable, secondTable] = process.argv.slice(2);
const tm = await TransactionManager.open(JSON.parse(settings));
try {
  await tm.transaction(async () => {
    await tm.datasource('first').query(`update ${firstTable} set n = n + 10 where id = 1`);
    console.log('holding');
    await tm.datasource('second').query(`update ${secondTable} set n = n + 10 where id = 1`);
  });
  console.log('ended committed');
} catch (error) {
  console.log(`ended ${error.reason}: ${error.message}`);
}
await tm.close();
