import {
  type BufferRef,
  INPUT,
  OUTPUT,
  type Round,
  type Schedule,
  type Transfer,
  transfer,
} from './algorithms/schedule.js';

/**
 * A schedule that is ready to run. Ranks that disagree may have schedules that never meet, so each also sends the
 * next rank a message at once, which that rank receives at once. It is an empty one unless data does just that.
 */
export interface Plan {
  readonly rounds: readonly Round[];
  /** In elements. */
  readonly scratch: number;
  readonly checkTo: Transfer | undefined;
  readonly checkFrom: Transfer | undefined;
}

function firstExchange(schedule: Schedule): Round | undefined {
  for (const round of schedule) if (round.sends.length + round.receives.length > 0) return round;
  return undefined;
}

function meet(from: number, sender: Schedule, to: number, receiver: Schedule): boolean {
  return (
    firstExchange(sender)?.sends.some(({ peer }) => peer === to) === true &&
    firstExchange(receiver)?.receives.some(({ peer }) => peer === from) === true
  );
}

function scratchOf(rounds: readonly Round[]): number {
  let most = 0;
  const cover = (ref: BufferRef, count: number): void => {
    if (ref.buffer === 'scratch') most = Math.max(most, ref.offset + count);
  };
  for (const { receives, steps } of rounds) {
    for (const { ref, count, onArrival } of receives) {
      cover(ref, count);
      if (onArrival !== undefined) cover(onArrival.to, count);
    }
    for (const { to, count } of steps) cover(to, count);
  }
  return most;
}

/** Of a neighbour's schedule, only the peers of the first exchange need be right. */
export function planOf(rank: number, size: number, scheduleOf: (rank: number) => Schedule): Plan {
  const rounds = [...scheduleOf(rank)];
  const next = (rank + 1) % size;
  const previous = (rank + size - 1) % size;
  const sendsData = size === 1 || meet(rank, rounds, next, scheduleOf(next));
  const receivesData = size === 1 || meet(previous, scheduleOf(previous), rank, rounds);
  return {
    rounds,
    scratch: scratchOf(rounds),
    checkTo: sendsData ? undefined : transfer(next, INPUT, 0),
    checkFrom: receivesData ? undefined : transfer(previous, OUTPUT, 0),
  };
}

/** Every rank that the plan sends to or receives from. */
export function peersOf({ rounds, checkTo, checkFrom }: Plan): Set<number> {
  const transfers = rounds
    .flatMap(({ sends, receives }) => [...sends, ...receives])
    .concat(checkTo ?? [], checkFrom ?? []);
  return new Set(transfers.map(({ peer }) => peer));
}
