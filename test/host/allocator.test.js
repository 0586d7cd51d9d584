import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Allocator, LINE, PAGE } from '../../dist/memory/allocator.js';

const runs = { seed: 2016, numRuns: 150 };

const size = fc.oneof(fc.nat(2100), fc.nat(5 * PAGE), fc.nat(300 * PAGE));
const step = fc.oneof(
  { weight: 3, arbitrary: fc.record({ allocate: size }) },
  { weight: 2, arbitrary: fc.record({ release: fc.nat() }) },
);
const regionSizes = fc.array(
  fc.integer({ min: 1, max: 1000 }).map((pages) => pages * PAGE),
  { minLength: 1, maxLength: 3 },
);
const history = [regionSizes, fc.array(step, { maxLength: 300, size: 'max' })];

/** Plays the steps, shows `observe` each answer of the allocator, and returns the blocks that are left. */
function play(wholePagesOnly, sizes, steps, observe = () => {}) {
  const allocator = new Allocator(wholePagesOnly);
  for (const [region, bytes] of sizes.entries()) allocator.addRegion(region, bytes);
  const live = [];
  for (const { allocate, release } of steps) {
    if (allocate !== undefined) {
      const block = allocator.allocate(allocate);
      observe({ asked: allocate, block, live, allocator });
      if (block !== undefined) live.push(block);
    } else if (live.length > 0) allocator.release(live.splice(release % live.length, 1)[0]);
  }
  return { allocator, live };
}

function overlap(a, b) {
  return a.run.region === b.run.region && a.offset < b.offset + b.bytes && b.offset < a.offset + a.bytes;
}

describe.each([
  ['with size classes', false, LINE],
  ['with whole pages only', true, PAGE],
])('%s', (_, wholePagesOnly, alignment) => {
  test('live blocks are aligned, large enough, inside their region, and never overlap', () => {
    const property = fc.property(...history, (sizes, steps) => {
      play(wholePagesOnly, sizes, steps, ({ asked, block, live }) => {
        if (block === undefined) return;
        expect({
          aligned: block.offset % alignment === 0,
          fits: block.bytes >= Math.max(asked, 1) && block.bytes <= asked + PAGE,
          inside: block.offset >= 0 && block.offset + block.bytes <= sizes[block.run.region],
          overlaps: live.some((other) => overlap(block, other)),
        }).toEqual({ aligned: true, fits: true, inside: true, overlaps: false });
      });
    });
    fc.assert(property, runs);
  });

  test('freeing everything restores one free extent to each region', () => {
    const property = fc.property(...history, (sizes, steps) => {
      const { allocator, live } = play(wholePagesOnly, sizes, steps);
      for (const block of live) allocator.release(block);
      expect(allocator.freeExtents().sort((a, b) => a.region - b.region)).toEqual(
        sizes.map((bytes, region) => ({ region, offset: 0, bytes })),
      );
    });
    fc.assert(property, runs);
  });

  test('a request fails only if no free extent can hold it', () => {
    let refusals = 0;
    const property = fc.property(...history, (sizes, steps) => {
      play(wholePagesOnly, sizes, steps, ({ asked, block, allocator }) => {
        if (block !== undefined) return;
        refusals++;
        expect(allocator.freeExtents().filter(({ bytes }) => bytes >= asked)).toEqual([]);
      });
    });
    fc.assert(property, runs);
    expect(refusals).toBeGreaterThan(100);
  });
});

test('a fitting extent is found behind a shorter one of the same size class', () => {
  const allocator = new Allocator(false);
  allocator.addRegion('long', 71 * PAGE);
  allocator.addRegion('short', 64 * PAGE);
  expect(allocator.allocate(70 * PAGE).run.region).toBe('long');
});

test('small blocks share a page', () => {
  const allocator = new Allocator(false);
  allocator.addRegion(0, PAGE);
  const offsets = Array.from({ length: PAGE / LINE }, () => allocator.allocate(8).offset);
  expect(new Set(offsets).size).toBe(PAGE / LINE);
  expect(allocator.allocate(8)).toBeUndefined();
});
