import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { AddressZone } from '../../dist/lwk/address-zone.js';
import { UnmapQueue } from '../../dist/lwk/unmap-queue.js';

const PAGE = 4096;
const BASE = 0x7f00_0000_0000;
const RUNS = { seed: 3, numRuns: 200 };

/** The bounds of each run of `value` in a table of pages. */
function runsOf(pages, value) {
  const runs = [...pages.join('').matchAll(new RegExp(`${value}+`, 'g'))];
  return runs.map((run) => [BASE + run.index * PAGE, BASE + (run.index + run[0].length) * PAGE]);
}

describe('the unmap queue', () => {
  test('holds exactly the unmapped pages, sorted and merged, until a 65th range', () => {
    const unmap = fc.tuple(fc.nat(999), fc.constantFrom(1, 1, 1, 1, 2, 2, 3, 24));
    const batches = fc.array(fc.array(unmap, { maxLength: 200, size: 'max' }), { minLength: 1, maxLength: 2 });
    let overflows = 0;
    const property = fc.property(batches, (all) => {
      const queue = new UnmapQueue();
      for (const batch of all) {
        const pages = new Uint8Array(1024);
        let overflowed = false;
        for (const [first, count] of batch) {
          queue.add(BASE + first * PAGE, count * PAGE);
          const runs = runsOf(pages.fill(1, first, first + count), 1);
          overflowed ||= runs.length > 64;
          expect(queue.overflowed).toBe(overflowed);
          expect(queue.bounds.subarray(0, 2 * queue.length).join()).toBe(overflowed ? '' : runs.join());
        }
        if (overflowed) overflows++;
        queue.clear();
      }
    });
    fc.assert(property, { ...RUNS, numRuns: 60 });
    expect(overflows).toBeGreaterThan(0);
  });

  test('merges when it is full, without overflowing', () => {
    const queue = new UnmapQueue();
    for (let i = 0; i < 64; i++) queue.add(BASE + 2 * i * PAGE, PAGE);
    queue.add(BASE + PAGE, PAGE);
    expect(queue).toMatchObject({ length: 63, overflowed: false });
  });
});

describe('an address zone', () => {
  test.each(['first', 'last'])('that reuses %s never overlaps, and refuses only what cannot fit', (reuse) => {
    const step = fc.oneof(fc.record({ take: fc.integer({ min: 1, max: 40 }) }), fc.record({ release: fc.nat() }));
    const property = fc.property(fc.array(step, { maxLength: 100, size: 'max' }), (steps) => {
      const pages = new Uint8Array(128);
      const zone = new AddressZone(BASE, pages.length * PAGE, reuse);
      const live = [];
      for (const { take, release } of steps) {
        if (take !== undefined) {
          const address = zone.take(take * PAGE);
          const gaps = runsOf(pages, 0).filter(([start, end]) => end - start >= take * PAGE);
          expect(address !== undefined).toBe(gaps.length > 0);
          if (address === undefined) continue;
          expect(gaps.some(([start, end]) => address >= start && address + take * PAGE <= end)).toBe(true);
          const first = (address - BASE) / PAGE;
          pages.fill(1, first, first + take);
          live.push([first, take]);
        } else if (live.length > 0) {
          const [[first, count]] = live.splice(release % live.length, 1);
          zone.release(BASE + first * PAGE);
          pages.fill(0, first, first + count);
        }
      }
    });
    fc.assert(property, RUNS);
  });

  test.each([
    ['first', [2, 2, 2, 2]],
    ['last', [2, 1, 0, 2]],
  ])('that reuses %s hands out the pages %j', (reuse, expected) => {
    const zone = new AddressZone(BASE, 3 * PAGE, reuse);
    const taken = expected.map(() => {
      const address = zone.take(PAGE);
      zone.release(address);
      return (address - BASE) / PAGE;
    });
    expect(taken).toEqual(expected);
    expect([-1, 0, 3 * PAGE - 1, 3 * PAGE].map((at) => zone.holds(BASE + at))).toEqual([false, true, true, false]);
  });
});
