// One of two ranks that make random calls, as does a worker of each. It ends in a random way, with transfers under way.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeSync } from 'node:fs';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { RdmaError } from '../../dist/index.js';
import { init } from '../../dist/mpi/index.js';
import { Chaos } from './chaos-calls.js';
import { mappings, randomStream } from './common.js';

async function runRank(stream, calls) {
  const world = await init();
  const sanitized = (line) => line.includes(`${process.env.PREREG_ADDON_DIR}/prereg_core.node`);
  assert(mappings().some(sanitized) && mappings().some((line) => line.includes('libubsan')), 'no sanitizer is loaded');
  const random = randomStream(2 * stream + world.rank);
  const chaos = new Chaos(random, world);
  const worker = new Worker(new URL(import.meta.url), { workerData: { stream: random(2 ** 20), calls } });
  await once(worker, 'message');
  await chaos.openWindow();

  await chaos.run(calls / 2);
  if (random(3) > 0) void worker.terminate();
  await chaos.run(calls / 2);
  const ending = random.pick(['exit', 'close the world', 'close its pool']);
  const closing = {
    'close the world': () => world.close({ timeoutMs: 500 }),
    'close its pool': async () => world.pool.close(),
  };
  const closed = closing[ending]?.().catch((error) => assert(error instanceof RdmaError, error));
  await chaos.run(50);
  if (random(2)) await closed;
  writeSync(1, `${JSON.stringify(chaos.counts)}\n`);
  process.exit(0);
}

if (isMainThread) await runRank(...process.argv.slice(2).map(Number));
else {
  const chaos = new Chaos(randomStream(workerData.stream));
  await chaos.run(50);
  parentPort.postMessage('under way');
  await chaos.run(4 * workerData.calls);
}
