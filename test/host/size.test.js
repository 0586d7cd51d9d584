import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatSize, parseSize } from '../../dist/base/size.js';

test.each([
  [0, 0],
  [4096, 4096],
  ['4096', 4096],
  ['8 B', 8],
  ['4k', 4096],
  ['64MiB', 2 ** 26],
  ['64M', 2 ** 26],
  ['64 mib', 2 ** 26],
  [' 64MB ', 2 ** 26],
  ['1.5GiB', 3 * 2 ** 29],
  ['2T', 2 ** 41],
])('%j is %d bytes', (size, bytes) => {
  expect(parseSize('size', size)).toBe(bytes);
});

const notSizes = [-1, 1.5, Number.NaN, 2 ** 53, 4n, null, undefined, true, [4096]];
const notSizeTexts = ['', 'MiB', '-4K', '0.3K', '1e3', '0x10', '4 pages', '4Ki', '4K4K', '9999999T'];

test.each([...notSizes, ...notSizeTexts].map((size) => [size]))('%o is refused by name', (size) => {
  expect(() => parseSize('maxSize', size)).toThrow(
    expect.objectContaining({ code: 'ERR_INVALID_ARGUMENT', message: expect.stringContaining('maxSize') }),
  );
});

test('a size below the least is refused', () => {
  expect(() => parseSize('size', '0K', 1)).toThrow('1 or more');
});

test('a size is written in the largest unit that divides it', () => {
  expect([0, 1025, 1536 * 1024, 2 ** 30].map(formatSize)).toEqual(['0 B', '1025 B', '1536 KiB', '1 GiB']);
});

test('a written size reads back exactly', () => {
  const bytes = fc.tuple(fc.nat(5000), fc.nat(40)).map(([count, shift]) => count * 2 ** shift);
  fc.assert(
    fc.property(bytes, (size) => parseSize('size', formatSize(size)) === size),
    { seed: 2016 },
  );
});
