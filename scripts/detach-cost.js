// Measures how much the first detach of a process slows a loop over arrays that have nothing to do with the pool.
import { createPool } from 'rdma-prereg';

const x = new Float64Array(4096).fill(1);
const y = new Float64Array(4096);

function axpy(a, from, into) {
  for (let i = 0; i < from.length; i++) into[i] += a * from[i];
}

function bestMs() {
  let best = Number.POSITIVE_INFINITY;
  for (let batch = 0; batch < 200; batch++) {
    const start = performance.now();
    for (let call = 0; call < 200; call++) axpy(0.5, x, y);
    best = Math.min(best, performance.now() - start);
  }
  return best;
}

const pool = createPool({ size: '4KiB' });
const before = bestMs();
for (const detach of [false, true]) {
  pool.free(pool.alloc(64), { detach });
  console.log(`after a free with detach: ${detach}, the loop takes ${(bestMs() / before).toFixed(2)} times as long`);
}
pool.close();
