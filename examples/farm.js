// Counts primes in a task farm, in which one worker is killed. Its task goes to another, and the survivors then go on
// together. The flags keep the launcher from ending the job at that death, and give the job rank 0's status.
//
//   prereg run -n 4 --keep-going --status-of 0 examples/farm.js
import assert from 'node:assert/strict';
import { init } from 'rdma-prereg/mpi';

const LIMIT = 1_000_000;
const PRIMES_BELOW_LIMIT = 78_498;
const WIDTH = 10_000;

function isPrime(n) {
  for (let divisor = 2; divisor * divisor <= n; divisor++) if (n % divisor === 0) return false;
  return n > 1;
}

const world = await init();
const ranges = Array.from({ length: LIMIT / WIDTH }, (_, index) => ({ from: index * WIDTH, to: (index + 1) * WIDTH }));
const isVictim = world.rank === 1 && world.size > 2;
const die = () => process.kill(process.pid, 'SIGKILL');
let tasksDone = 0;

const counts = await world.map(ranges, ({ from, to }) => {
  if (isVictim) die();
  let primes = 0;
  for (let n = from; n < to; n++) primes += isPrime(n);
  tasksDone++;
  return primes;
});
// The others may have done it all before the victim had asked for a task.
if (isVictim) die();

// The world's collectives need all its ranks, so the survivors make a communicator of their own.
const survivors = await world.shrink();
assert.equal(await survivors.allreduceValue(tasksDone), ranges.length);
await world.close();

if (counts !== null) {
  assert.equal(
    counts.reduce((sum, count) => sum + count),
    PRIMES_BELOW_LIMIT,
  );
  console.log(
    `${survivors.size} of ${world.size} rank(s) are left, and have found all ${PRIMES_BELOW_LIMIT} primes below ${LIMIT}.`,
  );
}
