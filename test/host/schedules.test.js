import { expect, test } from 'vitest';
import { barrier, broadcast } from '../../dist/mpi/collectives/algorithms/movement.js';
import { allreduce, reduce } from '../../dist/mpi/collectives/algorithms/reductions.js';
import { inSubgroup, OUTPUT } from '../../dist/mpi/collectives/algorithms/schedule.js';
import { THRESHOLDS } from '../../dist/mpi/collectives/algorithms/thresholds.js';
import { allreduceCall } from '../../dist/mpi/collectives/arguments.js';
import { peersOf, planOf } from '../../dist/mpi/collectives/executor.js';
import { withSimulation } from '../support/simulation.js';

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
  expect(receives.map(({ onArrival }) => 8 * onArrival.count)).toEqual(Array(8).fill(256 * 1024));
});

test('schedules compose over parts of a group: an allreduce in two levels', () => {
  const hosts = [[4, 0, 2], [1], [3, 5]];
  const leaders = hosts.map(([first]) => first);
  function* scheduleOf(rank) {
    const host = hosts.find((members) => members.includes(rank));
    yield* inSubgroup(host, reduce(THRESHOLDS, host.indexOf(rank), host.length, 0, 2, 4));
    if (rank === host[0])
      yield* inSubgroup(leaders, allreduce(THRESHOLDS, leaders.indexOf(rank), leaders.length, 2, 4, true), OUTPUT);
    yield* inSubgroup(host, broadcast(THRESHOLDS, host.indexOf(rank), host.length, 0, 2, 4));
  }
  return withSimulation(6, { eagerLimit: 0 }, ({ run }) =>
    run(async ({ rank, runtime, collectives }) => {
      const into = new Int32Array(2);
      const call = { ...allreduceCall(collectives, Int32Array.of(rank, 1), { into }), scheduleOf };
      await runtime.calls.promise(collectives.start(call, false), undefined);
      expect([...into]).toEqual([15, 6]);
    }),
  );
});
