// The same inputs go through our collectives, in the simulation, and through a C program under MPICH.
import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import {
  bytesOf,
  compose,
  FLOAT_TYPES,
  INTEGER_TYPES,
  MOVEMENTS,
  makeCase,
  OPERATORS,
  operatorsOf,
  perform,
  REDUCTIONS,
} from '../support/collective-cases.js';
import { ROOT } from '../support/process.js';
import { withSimulation } from '../support/simulation.js';

// The C program numbers these in the same order.
const KINDS = [...REDUCTIONS, ...MOVEMENTS];
const TYPES = [...INTEGER_TYPES, ...FLOAT_TYPES];
const OPS = [...Object.keys(OPERATORS), compose];

const run = promisify(execFile);
const directory = mkdtempSync(join(tmpdir(), 'prereg-mpich-'));
const program = join(directory, 'collectives');

beforeAll(() =>
  run('mpicc.mpich', ['-Wall', '-Wextra', '-Werror', join(ROOT, 'test/mpich/collectives.c'), '-o', program]),
);
afterAll(() => rmSync(directory, { recursive: true }));

function casesFor(size) {
  const settings = [
    ...TYPES.flatMap((Type) => operatorsOf(Type).map((op) => ({ kind: 'allreduce', Type, op, count: 37 }))),
    ...KINDS.flatMap((kind) => [
      { kind, Type: Int32Array, count: 11 },
      { kind, Type: Float64Array, count: 23, uneven: true },
    ]),
    ...REDUCTIONS.map((kind) => ({ kind, Type: Uint32Array, op: compose, count: 19, uneven: true })),
    ...['allreduce', 'broadcast'].map((kind) => ({ kind, Type: Float32Array, count: 100_003 })),
  ];
  return settings
    .map((each, seed) => ({ ...each, ...makeCase({ ...each, size, seed, inexact: true }) }))
    .map(avoidSignBit);
}

/** MPICH 4.0.2 compares unsigned integers as signed: its MPI_MAX of the bytes 200 and 1 is 1. */
function avoidSignBit(made) {
  const { Type, op, inputs } = made;
  if (!Type.name.includes('Uint') || (op !== 'min' && op !== 'max')) return made;
  const two = Type === BigUint64Array ? 2n : 2;
  return { ...made, inputs: inputs.map((input) => input.map((value) => value / two)) };
}

function recordOf({ kind, Type, op, root, count, inputs, expected, options }, rank) {
  const even = inputs.map(() => count);
  const { sendCounts = even, recvCounts = options[root].counts ?? even } = options[rank];
  const input = inputs[rank] ?? new Type(0);
  const call = [
    KINDS.indexOf(kind),
    TYPES.indexOf(Type),
    OPS.indexOf(op),
    root,
    input.length,
    expected[rank]?.length ?? 0,
  ];
  return [bytesOf(Int32Array.of(...call, ...sendCounts, ...recvCounts)), bytesOf(input)];
}

/** The inputs are positive, so each operation adds at most one rounding to the relative error. */
function toleranceOf({ kind, Type, op }, size) {
  if (!FLOAT_TYPES.includes(Type) || !REDUCTIONS.includes(kind) || op === 'min' || op === 'max') return 0;
  return size * (Type === Float32Array ? 2 ** -23 : Number.EPSILON);
}

test.each([2, 5])('%i ranks get what they get under MPICH', { timeout: 120_000 }, async (size) => {
  const cases = casesFor(size);
  for (let rank = 0; rank < size; rank++) {
    writeFileSync(join(directory, `${rank}.in`), Buffer.concat(cases.flatMap((made) => recordOf(made, rank))));
  }
  const env = { ...process.env, UCX_TLS: 'self,sm' };
  const launch = ['-launcher', 'fork', '-hosts', 'localhost', '-n', `${size}`, program, directory];
  await run('mpiexec.mpich', launch, { env, timeout: 100_000 });
  const ours = await withSimulation(size, {}, (simulation) =>
    simulation.run((world) => Promise.all(cases.map((made) => perform(world, made)))),
  );

  const differences = new Set();
  for (const [rank, results] of ours.entries()) {
    const output = readFileSync(join(directory, `${rank}.out`));
    let end = 0;
    for (const [index, result] of results.entries()) {
      if (result === null) continue;
      const made = cases[index];
      const theirs = new made.Type(result.length);
      end += output.copy(bytesOf(theirs), 0, end, end + theirs.byteLength);
      const tolerance = toleranceOf(made, size);
      const agrees = (value, i) =>
        value === theirs[i] || (tolerance > 0 && Math.abs(value / theirs[i] - 1) <= tolerance);
      if (!result.every(agrees)) differences.add(`${made.kind} ${made.Type.name} ${made.op.name ?? made.op}`);
    }
    expect(end).toBe(output.length);
  }
  expect([...differences]).toEqual([]);
});
