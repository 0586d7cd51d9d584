import type { Hosts } from './collectives/algorithms/two-level.js';

/** Contexts below this belong to the package, and to the world. */
export const FIRST_FREE_CONTEXT = 16;
/** For the notices by which a failed collective tells the other ranks. */
export const NOTICE_CONTEXT = 2;
export const SUSPICION_CONTEXT = 4;
export const PARTING_CONTEXT = 6;
export const WINDOW_CONTEXT = 8;
export const DEPARTURE_CONTEXT = 10;

/** These go on working while the world closes. */
export function isSystemContext(context: number): boolean {
  return context >= SUSPICION_CONTEXT && context <= DEPARTURE_CONTEXT;
}

/**
 * The members of a communicator. Each has chosen the context in which it receives, so no agreement is needed.
 * Messages between two ranks use that context, and collectives the next.
 */
export class Group {
  /** Set if its collectives go in two levels. */
  hosts: Hosts | undefined = undefined;
  readonly #worldRanks: readonly number[] | undefined;
  readonly #ranks: ReadonlyMap<number, number> | undefined;
  readonly #contexts: readonly number[] | undefined;

  /** Without `members`, it is the world. */
  constructor(
    readonly rank: number,
    readonly size: number,
    members?: readonly { worldRank: number; context: number }[],
  ) {
    this.#worldRanks = members?.map(({ worldRank }) => worldRank);
    this.#ranks = members && new Map(members.map(({ worldRank }, index) => [worldRank, index]));
    this.#contexts = members?.map(({ context }) => context);
  }

  worldRankOf(rank: number): number {
    return this.#worldRanks === undefined ? rank : this.#worldRanks[rank];
  }

  /** -1 for one that is not a member. */
  rankOf(worldRank: number): number {
    return this.#ranks === undefined ? worldRank : (this.#ranks.get(worldRank) ?? -1);
  }

  contextOf(rank: number): number {
    return this.#contexts === undefined ? 0 : this.#contexts[rank];
  }
}
