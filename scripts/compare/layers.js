// Times the thin layers against what they replace: a number against an array of one, a block against a loop that packs by
// hand, and map against mpi4py.futures. The two sides of each take turns, and every result is checked.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { median } from '../../dist/bench/statistics.js';
import { formatRatio, formatTable, formatTime } from '../../dist/bench/table.js';
import { block, init } from '../../dist/mpi/index.js';

const TASKS = 100_000;
const MAP_ROUNDS = 3;
const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));

/** The nanoseconds of one call of each side, and the median of the rounds' ratios. */
async function inTurns(sides, calls, rounds = 101) {
  const times = sides.map(() => []);
  for (let round = -rounds; round < rounds; round++) {
    for (const [index, side] of sides.entries()) {
      const start = performance.now();
      await side(calls);
      if (round >= 0) times[index].push((1e6 * (performance.now() - start)) / calls);
    }
  }
  return [...times.map(median), median(times[0].map((ns, round) => ns / times[1][round]))];
}

async function numbers(world) {
  const array = world.alloc(Float64Array, 1);
  const byValue = async (calls) => {
    for (let call = 0; call < calls; call++) if ((await world.allreduceValue(call)) !== 2 * call) assert.fail();
  };
  const byArray = async (calls) => {
    for (let call = 0; call < calls; call++) {
      array[0] = call;
      await world.allreduce(array);
      if (array[0] !== 2 * call) assert.fail();
    }
  };
  return [[`allreduceValue, against 8 B over ${world.transport}`, ...(await inTurns([byValue, byArray], 1000))]];
}

/** Two ranks swap the face of a cube across its fastest axis, whose elements lie furthest apart. */
async function faces(world, side) {
  const peers = { to: 1 - world.rank, from: 1 - world.rank };
  const cube = world.alloc(Float64Array, side ** 3).fill(world.rank);
  const [inner, halo] = [1, 0].map((z) =>
    block(cube, { shape: [side, side, side], start: [0, 0, z], count: [side, side, 1] }),
  );
  const [out, into] = [0, 1].map(() => world.alloc(Float64Array, side * side));
  const checked = (swap) => async (calls) => {
    cube[side] = -1;
    for (let call = 0; call < calls; call++) await swap();
    assert.equal(cube[side], 1 - world.rank);
  };
  const byHand = async () => {
    for (let i = 0; i < out.length; i++) out[i] = cube[i * side + 1];
    await world.sendrecv(out, into, peers);
    for (let i = 0; i < into.length; i++) cube[i * side] = into[i];
  };
  const sides = [() => world.sendrecv(inner, halo, peers), byHand].map(checked);
  return [`sendrecv of a face of ${side}³, against a loop`, ...(await inTurns(sides, Math.ceil(40_000 / side ** 2)))];
}

async function asRank(part) {
  const world = await init();
  const rows = [];
  if (part === 'map') {
    const start = performance.now();
    const results = await world.map(Array(TASKS).keys(), (task) => task);
    assert(results === null || results.every((result, index) => result === index));
    rows.push(performance.now() - start);
  } else rows.push(...(await numbers(world)));
  if (part === 'all') for (const side of [8, 32, 128]) rows.push(await faces(world, side));
  if (world.rank === 0) console.log(JSON.stringify(rows));
  await world.close();
}

const outputOf = (program, args) => JSON.parse(execFileSync(program, args, { stdio: ['ignore', 'pipe', 'inherit'] }));
const ours = (ranks, part, ...flags) =>
  outputOf(process.execPath, [
    path('../../dist/cli/main.js'),
    'run',
    '-n',
    String(ranks),
    ...flags,
    path('layers.js'),
    part,
  ]);

function maps(ranks) {
  const mpirun = [
    '--allow-run-as-root',
    '--oversubscribe',
    '-n',
    String(ranks),
    '/usr/bin/python3',
    '-m',
    'mpi4py.futures',
  ];
  const theirs = () => outputOf('mpirun.openmpi', [...mpirun, path('futures.py'), String(TASKS)]);
  const rounds = Array.from({ length: MAP_ROUNDS }, () => [ours(ranks, 'map')[0], theirs()]);
  const [ns, theirNs] = [0, 1].map((side) => (1e6 * median(rounds.map((round) => round[side]))) / TASKS);
  return [
    `A task of map on ${ranks} ranks, against mpi4py.futures`,
    ns,
    theirNs,
    median(rounds.map(([a, b]) => a / b)),
  ];
}

if (process.argv[2] !== undefined) await asRank(process.argv[2]);
else {
  const rows = [
    ...ours(2, 'all', '--bind-to', 'core'),
    ...ours(2, 'numbers', '--bind-to', 'core', '--transport', 'tcp'),
    maps(2),
    maps(3),
  ];
  const cells = rows.map(([name, ns, theirNs, ratio]) => [
    name,
    formatTime(ns),
    formatTime(theirNs),
    formatRatio(ratio),
  ]);
  console.log(formatTable([['', 'time', "the other's", 'ratio'], ...cells]));
}
