import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { core } from '../../dist/base/core-addon.js';
import { Span } from '../../dist/memory/span.js';
import { applyOperator, operatorOf } from '../../dist/mpi/collectives/operators.js';
import { bytesOf, combine, FLOAT_TYPES, INTEGER_TYPES, operatorsOf } from '../support/collective-cases.js';
import { ROOT } from '../support/process.js';
import { seededRandom } from '../support/simulation.js';

const { reduce, reducePaths } = core();

/** Takes the operands as pairs of a view and an offset in it. */
function run(path, [op, element, bytes], inputs, outputs) {
  const { reduceOperands, addressOf } = core();
  const addresses = (pairs) => pairs.map(([view, offset = 0]) => addressOf(view) + offset);
  reduceOperands.set([op, element, bytes, inputs.length, outputs.length, ...addresses(inputs)]);
  reduceOperands.set(addresses(outputs), 5 + 32);
  path();
}

/** In the addon's order. */
const TYPES = [...INTEGER_TYPES, ...FLOAT_TYPES];
const SPECIAL_FLOATS = [0, -0, 1, -1, 0.1, Infinity, -Infinity, NaN, 5e-324, 1e-45, 3.4e38, -Number.MAX_VALUE];

/** Every pair of special values, and then random bits. Floats include NaNs with payloads, quiet and signalling. */
function operandsOf(Type, random) {
  const bits = BigInt(8 * Type.BYTES_PER_ELEMENT);
  const limits = [0n, 1n, 2n, -1n, 1n << (bits - 1n), (1n << (bits - 1n)) - 1n];
  const values = FLOAT_TYPES.includes(Type) ? SPECIAL_FLOATS : limits.map(bits === 64n ? BigInt : Number);
  const nans = { Float32Array: ['0100807f', '0500c0ff'], Float64Array: ['010000000000f07f', '050000000000f8ff'] };
  const specials = [
    ...values.map((value) => bytesOf(Type.of(value))),
    ...(nans[Type.name] ?? []).map((hex) => Buffer.from(hex, 'hex')),
  ];
  const noise = () => Buffer.from(Array.from({ length: 131 * Type.BYTES_PER_ELEMENT }, () => random(256)));
  return [specials.flatMap((value) => specials.map(() => value)), specials.flatMap(() => specials)].map(
    (pairs) => new Type(Uint8Array.from(Buffer.concat([...pairs, noise()])).buffer),
  );
}

test('the paths are those that the CPU has, and the last is the one in use', () => {
  const flags = /^flags\s*:(.*)$/m.exec(readFileSync('/proc/cpuinfo', 'utf8'))?.[1].split(' ') ?? [];
  const expected = ['scalar', 'portable'];
  if (flags.includes('avx2')) expected.push('avx2');
  if (['avx512f', 'avx512bw', 'avx512dq'].every((flag) => flags.includes(flag))) expected.push('avx512');
  expect(Object.keys(reducePaths)).toEqual(expected);
  expect(reduce).toBe(reducePaths[expected.at(-1)]);
});

describe.each(Object.entries(reducePaths))('the %s path', (_, path) => {
  test.each(TYPES.map((Type, element) => [Type.name, Type, element]))('reduces a %s', (_name, Type, element) => {
    const random = seededRandom(element);
    const [left, right] = operandsOf(Type, random);
    const size = Type.BYTES_PER_ELEMENT;
    for (const [code, op] of operatorsOf(Type).entries()) {
      const reference = left.slice();
      run(reducePaths.scalar, [code, element, left.byteLength], [[left], [right]], [[reference]]);
      const inPlace = right.slice();
      run(path, [code, element, left.byteLength], [[left], [inPlace]], [[inPlace]]);
      expect([...inPlace], op).toEqual([...combine(op, left, right)]);
      expect(bytesOf(inPlace).equals(bytesOf(reference)), op).toBe(true);

      for (let count = 0; count <= 131; count++) {
        const start = random(left.length - count) * size;
        const placed = (array) => {
          const offset = random(64);
          const memory = Buffer.alloc(offset + count * size + 64, 0xee);
          if (array) bytesOf(array).copy(memory, offset, start, start + count * size);
          return [memory, offset];
        };
        const outputs = [placed(), placed()];
        run(path, [code, element, count * size], [placed(left), placed(right)], outputs);
        for (const [memory, offset] of outputs) {
          const expected = Buffer.alloc(memory.length, 0xee);
          bytesOf(reference).copy(expected, offset, start, start + count * size);
          if (!memory.equals(expected)) expect.fail(`${op} of ${count} elements at offset ${offset} is wrong`);
        }
      }
    }
  });
});

test.each([2, 3, 32])('%i inputs are combined in their order, into outputs that may be any of them', (ranks) => {
  const random = seededRandom(ranks);
  const inputs = Array.from({ length: ranks }, () => Float64Array.from({ length: 3001 }, () => 1 / (1 + random(99))));
  const expected = inputs.reduce((sum, input) => combine('sum', sum, input));
  const pairs = inputs.map((input) => [input]);
  run(reduce, [0, 9, expected.byteLength], pairs, pairs.toReversed());
  for (const output of inputs) expect(output).toEqual(expected);
});

test('a view that is too short is left alone, and a reduction that does not exist is refused', () => {
  const buffer = new ArrayBuffer(8, { maxByteLength: 8 });
  const [long, short] = [Int32Array.of(1, 2), new Int32Array(buffer).fill(1)];
  const [whole, shrunk] = [long, short].map((view) => Span.of('view', view));
  buffer.resize(4);
  for (let position = 0; position < 3; position++) {
    const spans = [0, 1, 2].map((index) => (index === position ? shrunk : whole));
    expect(() => applyOperator(undefined, operatorOf('sum', whole.type), whole.type, ...spans)).toThrow(/has shrunk/);
  }
  expect([...long, ...short]).toEqual([1, 2, 1]);
  expect(() => run(reduce, [0, 4, 8], [[long]], [[long]])).toThrow(RangeError);
  expect(() => run(reduce, [0, 4, 8], [[long], [long]], [])).toThrow(RangeError);
  for (const head of [
    [7, 4, 8],
    [0, 10, 8],
    [4, 9, 8],
    [0, 4, 7],
    [0, 4, -4],
  ]) {
    expect(() => run(reduce, head, [[long], [long]], [[long]])).toThrow(RangeError);
  }
});

test("the kernels are right at AVX-512's width, on any CPU", { timeout: 120_000 }, async () => {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-wide-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const program = join(directory, 'wide');
  const run = promisify(execFile);
  await run('g++', ['-std=c++20', '-Inative', 'test/host/reduction-wide.cc', '-o', program], { cwd: ROOT });
  expect((await run(program)).stdout).toBe('64 kernels agree\n');
});
