// Heat spreads through a square plate from its hot top edge. Each rank owns a band of rows, and before each step it
// swaps its outermost rows with its neighbours.
//
//   prereg run -n 4 examples/heat.js [side] [steps]
import { init } from 'rdma-prereg/mpi';

const [side = 64, steps = 100] = process.argv.slice(2).map(Number);
if (![side, steps].every((value) => Number.isInteger(value) && value > 0)) {
  console.error('Usage: heat.js [side] [steps], both positive integers');
  process.exit(2);
}

/** `rows` rows from `first` on, between two halo rows. The plate starts unevenly warm, and beyond it only the top is. */
function startBand(band, first, rows) {
  for (let y = Math.max(first - 1, 0); y < Math.min(first + rows + 1, side); y++) {
    for (let x = 0; x < side; x++) band[(y - first + 1) * side + x] = (7 * x + 13 * y) % 20;
  }
  return first === 0 ? band.fill(100, 0, side) : band;
}

/** One explicit step of the heat equation, on all but the halo rows. */
function step(now, next) {
  for (let i = side; i < now.length - side; i++) {
    const left = i % side === 0 ? 0 : now[i - 1];
    const right = i % side === side - 1 ? 0 : now[i + 1];
    next[i] = now[i] + 0.2 * (left + right + now[i - side] + now[i + side] - 4 * now[i]);
  }
}

function solveSerially() {
  let [now, next] = [0, 1].map(() => startBand(new Float64Array((side + 2) * side), 0, side));
  for (let t = 0; t < steps; t++) {
    step(now, next);
    [now, next] = [next, now];
  }
  return now.subarray(side, -side);
}

const world = await init();
const { rank, size } = world;

// With more ranks than rows, the last ranks own none.
const firstRowOf = (r) => r * Math.floor(side / size) + Math.min(r, side % size);
const rowsOf = (r) => firstRowOf(r + 1) - firstRowOf(r);
const rows = rowsOf(rank);
const above = rows > 0 && rank > 0 ? rank - 1 : null;
const below = firstRowOf(rank + 1) < side ? rank + 1 : null;

const row = (band, y) => band.subarray(y * side, (y + 1) * side);
let [now, next] = [0, 1].map(() => startBand(world.alloc(Float64Array, (rows + 2) * side), firstRowOf(rank), rows));
for (let t = 0; t < steps; t++) {
  // A peer of null does nothing, so the plate's edges need no special case.
  await Promise.all([
    world.sendrecv(row(now, 1), row(now, rows + 1), { to: above, from: below }),
    world.sendrecv(row(now, rows), row(now, 0), { to: below, from: above }),
  ]);
  step(now, next);
  [now, next] = [next, now];
}

const plate = rank === 0 ? world.alloc(Float64Array, side * side) : null;
const counts = Array.from({ length: size }, (_, r) => rowsOf(r) * side);
await world.gather(now.subarray(side, -side), { into: plate, counts });
await world.close();

if (rank === 0) {
  const serial = solveSerially();
  if (!plate.every((value, i) => value === serial[i])) throw new Error('The plate differs from the serial run.');
  const mean = plate.reduce((sum, value) => sum + value) / plate.length;
  console.log(`Mean temperature after ${steps} steps on ${size} rank(s): ${mean.toFixed(6)}, as in the serial run.`);
}
