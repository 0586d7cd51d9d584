// Usage: node cg.js pool|ordinary|blocking WIDTH
// A whole program: conjugate gradients for the 5-point Laplacian on a square grid, with a strip of rows for each rank.
// cg.c is the same, step for step: change both.
//
// Nothing is warmed up: the solver's first call is the first after `init`. Each rank reads the host's clock at the
// start, before and after each halo exchange and allreduce, and at the end. Rank 0 prints the readings in a line of JSON.
import { init } from '../../../dist/mpi/index.js';

const TOLERANCE = 1e-8;
const LARGEST_ERROR = 1e-6;

const contender = process.argv[2];
const width = Number(process.argv[3]);
const maxIterations = 10 * width;
const world = await init({ transport: 'shm' });
const { rank, size: ranks } = world;
const rows = width / ranks;
/** A strip has a halo row above and below, and a column of zeros on each side. */
const stride = width + 2;
const neighbours = [rank - 1, rank + 1].filter((peer) => peer >= 0 && peer < ranks);

const make = (count) => (contender === 'ordinary' ? new Float64Array(count) : world.alloc(Float64Array, count));
const [x, r, p, q] = Array.from({ length: 4 }, () => make((rows + 2) * stride));
const sum = make(1);
const rowOf = (array, row) => array.subarray(row * stride + 1, row * stride + 1 + width);
const halos = neighbours.map((peer) => ({
  peer,
  edge: rowOf(p, peer < rank ? 1 : rows),
  halo: rowOf(p, peer < rank ? 0 : rows + 1),
}));

const clock = new Float64Array(6 * maxIterations + 4).fill(0);
let readings = 0;

function readClock() {
  clock[readings++] = Number(process.hrtime.bigint());
}

/** The known solution, which is 0 on the boundary. */
function solution(row, column) {
  const u = (rank * rows + row) / (width + 1);
  const v = column / (width + 1);
  return 16 * u * (1 - u) * v * (1 - v) * (1 + u + 2 * v * v);
}

/** q = A p. Returns this rank's part of p · q. */
function multiply() {
  let dot = 0;
  for (let row = 1; row <= rows; row++) {
    for (let i = row * stride + 1; i <= row * stride + width; i++) {
      q[i] = 4 * p[i] - p[i - 1] - p[i + 1] - p[i - stride] - p[i + stride];
      dot += p[i] * q[i];
    }
  }
  return dot;
}

/** x += alpha p, and r -= alpha q. Returns this rank's part of r · r. */
function advance(alpha) {
  let dot = 0;
  for (let i = stride; i < (rows + 1) * stride; i++) {
    x[i] += alpha * p[i];
    r[i] -= alpha * q[i];
    dot += r[i] * r[i];
  }
  return dot;
}

/** p = r + beta p. */
function turn(beta) {
  for (let i = stride; i < (rows + 1) * stride; i++) p[i] = r[i] + beta * p[i];
}

async function exchange() {
  readClock();
  for (const { peer, edge, halo } of halos) await world.sendrecv(edge, halo, { to: peer, from: peer });
  readClock();
}

async function total(part) {
  sum[0] = part;
  readClock();
  await world.allreduce(sum);
  readClock();
  return sum[0];
}

async function solve() {
  const first = await total(advance(0));
  let [squares, beta, iterations] = [first, 0, 0];
  for (; squares > TOLERANCE ** 2 * first && iterations < maxIterations; iterations++) {
    turn(beta);
    await exchange();
    const alpha = squares / (await total(multiply()));
    const next = await total(advance(alpha));
    beta = next / squares;
    squares = next;
  }
  return { iterations, residual: Math.sqrt(squares / first) };
}

function exchangeSync() {
  readClock();
  for (const { peer, edge, halo } of halos) world.sendrecvSync(edge, halo, { to: peer, from: peer });
  readClock();
}

function totalSync(part) {
  sum[0] = part;
  readClock();
  world.allreduceSync(sum);
  readClock();
  return sum[0];
}

function solveSync() {
  const first = totalSync(advance(0));
  let [squares, beta, iterations] = [first, 0, 0];
  for (; squares > TOLERANCE ** 2 * first && iterations < maxIterations; iterations++) {
    turn(beta);
    exchangeSync();
    const alpha = squares / totalSync(multiply());
    const next = totalSync(advance(alpha));
    beta = next / squares;
    squares = next;
  }
  return { iterations, residual: Math.sqrt(squares / first) };
}

/** The right side is A times the known solution, so the check of x rests on no communication. */
function pose() {
  for (let row = 0; row <= rows + 1; row++) {
    for (let column = 1; column <= width; column++) p[row * stride + column] = solution(row, column);
  }
  multiply();
  r.set(q);
  x.fill(0);
  p.fill(0);
}

function check() {
  for (let row = 1; row <= rows; row++) {
    for (let column = 1; column <= width; column++) {
      const error = Math.abs(x[row * stride + column] - solution(row, column));
      if (!(error <= LARGEST_ERROR)) throw new Error(`rank ${rank}: wrong result: cg`);
    }
  }
}

pose();
readClock();
const outcome = contender === 'blocking' ? solveSync() : await solve();
readClock();
check();

const clocks = new Float64Array(ranks * readings);
await world.gather(clock.subarray(0, readings), { into: clocks });
if (rank === 0) console.log(JSON.stringify({ width, ranks, ...outcome, clocks: Array.from(clocks) }));
await world.close();
