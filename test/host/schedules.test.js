import { expect, test } from 'vitest';
import { barrier, broadcast } from '../../dist/mpi/collectives/algorithms/movement.js';
import { allreduce, reduce, reduceScatter, scan } from '../../dist/mpi/collectives/algorithms/reductions.js';
import { evenBounds } from '../../dist/mpi/collectives/algorithms/schedule.js';
import { THRESHOLDS } from '../../dist/mpi/collectives/algorithms/thresholds.js';
import { Hosts, twoLevelAllreduce, twoLevelReduce } from '../../dist/mpi/collectives/algorithms/two-level.js';
import { peersOf, planOf } from '../../dist/mpi/collectives/executor.js';

const SCHEDULES = {
  barrier: (rank, size) => barrier(rank, size),
  'broadcast of 8 B': (rank, size) => broadcast(THRESHOLDS, rank, size, 0, 1, 8),
  'broadcast of 4 MiB': (rank, size) => broadcast(THRESHOLDS, rank, size, 0, 2 ** 19, 8),
  'allreduce of 8 B': (rank, size) => allreduce(THRESHOLDS, rank, size, 1, 8, true),
  'allreduce of 4 MiB': (rank, size) => allreduce(THRESHOLDS, rank, size, 2 ** 19, 8, true),
};

/** Of 100,000 ranks it looks at both ends and at every 97th. */
function mostPeers(size, names) {
  let most = 0;
  for (let rank = 0; rank < size; rank += size <= 1024 || rank < 64 || rank > size - 200 ? 1 : 97) {
    const plans = names.map((name) => planOf(rank, size, (each) => SCHEDULES[name](each, size)));
    most = Math.max(most, new Set(plans.flatMap((plan) => [...peersOf(plan)])).size);
  }
  return most;
}

// docs/collectives.md has this table.
test('the most peers that a rank has at 16, 1,024 and 100,000 ranks', () => {
  const row = (names) => [16, 1024, 100_000].map((size) => mostPeers(size, names));
  const names = Object.keys(SCHEDULES);
  expect({ ...Object.fromEntries(names.map((name) => [name, row([name])])), all: row(names) }).toEqual({
    barrier: [7, 19, 34],
    'broadcast of 8 B': [5, 11, 18],
    'broadcast of 4 MiB': [7, 11, 18],
    'allreduce of 8 B': [5, 11, 18],
    'allreduce of 4 MiB': [5, 11, 18],
    all: [7, 19, 40],
  });
});

test('the check of a neighbour rides on data where it can', () => {
  const emptyChecks = (name, size) =>
    [...Array(size).keys()].filter((rank) => planOf(rank, size, (each) => SCHEDULES[name](each, size)).checkTo);
  expect(emptyChecks('barrier', 7)).toEqual([]);
  expect(emptyChecks('allreduce of 8 B', 2)).toEqual([]);
  expect(emptyChecks('allreduce of 8 B', 4)).toEqual([1, 3]);
  expect(emptyChecks('allreduce of 4 MiB', 5)).toEqual([]);
});

test('a large allreduce reduces each piece as it arrives', () => {
  const [{ receives }] = SCHEDULES['allreduce of 4 MiB'](0, 2);
  expect(receives.map(({ onArrival }) => 8 * onArrival.count)).toEqual([2 ** 20, 2 ** 20]);
});

test.each([2, 3, 4, 6, 7])(
  'the scratch of a reduction on %i ranks is bounded, whatever the size of its array',
  (size) => {
    const count = 2 ** 24 + 5;
    const bounds = evenBounds(count, size);
    const hosts = Hosts.of(size + 1, (rank) => Math.min(rank, 1), 32);
    const schedules = [
      (rank) => allreduce(THRESHOLDS, rank, size, count, 8, true),
      (rank) => allreduce(THRESHOLDS, rank, size, count, 8, false),
      (rank) => reduce(THRESHOLDS, rank, size, 1, count, 8),
      (rank) => reduceScatter(THRESHOLDS, rank, size, bounds, 8, true),
      (rank) => reduceScatter(THRESHOLDS, rank, size, bounds, 8, false),
      (rank) => scan(THRESHOLDS, rank, size, count, 8, true),
      (rank) => twoLevelAllreduce(THRESHOLDS, hosts, rank, count, 8),
      (rank) => twoLevelReduce(THRESHOLDS, hosts, rank, 1, count, 8),
    ];
    for (const [index, scheduleOf] of schedules.entries()) {
      const most = Math.max(...Array.from({ length: size }, (_, rank) => 8 * planOf(rank, size, scheduleOf).scratch));
      expect(most, `schedule ${index}`).toBeGreaterThan(0);
      expect(most, `schedule ${index}`).toBeLessThanOrEqual(THRESHOLDS.maxScratch);
    }
  },
);
