import { expect, test } from 'vitest';
import { SCENARIOS } from '../support/blocking-scenarios.js';
import { runRanks } from '../support/ranks.js';
import { expectScenarios } from '../support/scenario-jobs.js';

test.concurrent.each(Object.keys(SCENARIOS))('%s', (name) => expectScenarios('blocking-scenarios.js', [name]));

test.concurrent.each([
  ['asleep', 'world.recvSync(Buffer.alloc(1), { from: 0 });'],
  ['in a loop', 'for (;;) world.barrierSync();'],
])('a worker can be terminated while it is blocked: %s', async (_, block) => {
  const inWorker = `
    import { parentPort } from 'node:worker_threads';
    import { init } from ${JSON.stringify(new URL('../../dist/mpi/index.js', import.meta.url))};
    const world = await init();
    world.barrierSync();
    parentPort.postMessage(world.rank);
    ${block}`;
  const source = `
    import { once } from 'node:events';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { Worker } from 'node:worker_threads';
    const worker = new Worker(new URL(${JSON.stringify(`data:text/javascript,${encodeURIComponent(inWorker)}`)}));
    const [rank] = await once(worker, 'message');
    if (rank === 0) {
      await sleep(200);
      await worker.terminate();
      console.log('terminated');
    } else console.log((await once(worker, 'error'))[0].code);`;
  const { stdout, stderr } = await runRanks(2, source, { flags: ['--keep-going'] });
  expect(stdout.trim().split('\n').sort(), stderr).toEqual(['ERR_RANK_FAILED', 'terminated']);
});
