// One node of a cluster. It writes a key to both databases in one transaction: on request, or again and again.
import { TransactionManager } from 'unanim';

const tm = await TransactionManager.open(JSON.parse(process.argv[2]));
let running;
let count = 0;

async function transfer(key) {
  try {
    await tm.transaction(async () => {
      await tm.datasource('postgres').query('insert into entries values ($1)', [key]);
      await tm.datasource('mariadb').query('insert into entries values (?)', [key]);
    });
    process.send({ key, told: 'committed' });
  } catch (error) {
    process.send({
      key,
      told: error.code === 'OUTCOME_UNKNOWN' ? 'unknown' : 'failed',
      code: error.code,
      reason: error.reason,
    });
  }
}

async function loop() {
  while (running) {
    await transfer(`${process.pid} ${++count}`);
    await new Promise((resolve) => setTimeout(resolve, 20));
  }
}

const commands = {
  transfer,
  start() {
    running = [];
    running.push(loop(), loop());
  },
  async stop() {
    const loops = running;
    running = undefined;
    await Promise.all(loops);
  },
  view: () => tm.cluster.members.map((member) => member.name).join(' '),
  recovers: async () => (await tm.cluster.stats({ to: tm.cluster.self }))[0].value.recovers,
  recover: () => tm.recover(),
};

process.on('message', async ({ id, command, argument }) =>
  process.send({ id, answer: await commands[command](argument) }),
);
process.send('open');
