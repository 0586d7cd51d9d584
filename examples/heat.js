// Heat spreads through a square plate from its hot top edge. The ranks form a grid, and each owns a tile of the plate.
// Before each step, it swaps the edges of its tile with its four neighbours.
//
//   prereg run -n 4 examples/heat.js [side] [steps]
import { block, init } from 'rdma-prereg/mpi';

const [side = 64, steps = 100] = process.argv.slice(2).map(Number);
if (![side, steps].every((value) => Number.isInteger(value) && value > 0)) {
  console.error('Usage: heat.js [side] [steps], both positive integers');
  process.exit(2);
}

/** A tile has a halo of one cell around it. The plate starts unevenly warm, and beyond it only the top is. */
function startTile([top, left], [rows, columns]) {
  return Float64Array.from({ length: (rows + 2) * (columns + 2) }, (_, i) => {
    const [y, x] = [top + Math.floor(i / (columns + 2)) - 1, left + (i % (columns + 2)) - 1];
    return y < 0 ? 100 : y < side && x >= 0 && x < side ? (7 * x + 13 * y) % 20 : 0;
  });
}

/** Runs the explicit steps of the heat equation, and gives the tile's rows. `swap` fills the halo. */
async function solve(corner, [rows, columns], swap) {
  const width = columns + 2;
  let [now, next] = [0, 1].map(() => startTile(corner, [rows, columns]));
  for (let t = 0; t < steps; t++) {
    await swap(now);
    for (let y = 1; y <= rows; y++) {
      for (let i = y * width + 1; i <= y * width + columns; i++) {
        next[i] = now[i] + 0.2 * (now[i - 1] + now[i + 1] + now[i - width] + now[i + width] - 4 * now[i]);
      }
    }
    [now, next] = [next, now];
  }
  return Array.from({ length: rows }, (_, y) => now.slice((y + 1) * width + 1, (y + 2) * width - 1));
}

const world = await init();
const grid = await world.cartesian({ dims: 2 });
if (grid.dims[0] > side) throw new Error(`A side of ${side} is too short for ${grid.dims[0]} ranks.`);
const cut = (axis, place) => Math.floor((place * side) / grid.dims[axis]);
const corner = grid.coords.map((place, axis) => cut(axis, place));
const extent = grid.coords.map((place, axis) => cut(axis, place + 1) - corner[axis]);

/** A row of a tile, or a column, without its corners. */
const edge = (tile, axis, index) =>
  block(tile, {
    shape: extent.map((length) => length + 2),
    start: [1, 1].with(axis, index),
    count: extent.with(axis, 1),
  });

// At the plate's border a shift gives null, and a message to or from null does nothing.
const rows = await solve(corner, extent, (tile) =>
  Promise.all(
    extent.flatMap((length, axis) => [
      grid.sendrecv(edge(tile, axis, length), edge(tile, axis, 0), grid.shift(axis, 1)),
      grid.sendrecv(edge(tile, axis, 1), edge(tile, axis, length + 1), grid.shift(axis, -1)),
    ]),
  ),
);
const total = await grid.allreduceValue(rows.flatMap((row) => [...row]).reduce((sum, value) => sum + value));
const tiles = await grid.gatherValues({ corner, rows });
await world.close();

if (tiles !== null) {
  const serial = await solve([0, 0], [side, side], () => {});
  const isRight = ({ corner: [top, left], rows }) =>
    rows.every((row, y) => row.every((value, x) => value === serial[top + y][left + x]));
  if (!tiles.every(isRight)) throw new Error('The plate differs from the serial run.');
  const mean = (total / side ** 2).toFixed(6);
  console.log(`Mean temperature after ${steps} steps on ${world.size} rank(s): ${mean}, as in the serial run.`);
}
