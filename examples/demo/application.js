// The process that the demo kills. It knows nothing of that.
import { TransactionManager } from 'unanim';
import { transfer } from './transfer.js';

const settings = JSON.parse(process.env.SETTINGS);
const tm = await TransactionManager.open(settings);
await transfer(tm, settings, Number(process.env.AMOUNT));
await tm.close();
