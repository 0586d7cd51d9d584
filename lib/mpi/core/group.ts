/**
 * The members of a communicator. Each has chosen the context in which it receives, so no agreement is needed.
 * Messages between two ranks use that context, which is even, and collectives the next.
 */
export class Group {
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

  isMember(worldRank: number): boolean {
    return this.rankOf(worldRank) >= 0;
  }

  contextOf(rank: number): number {
    return this.#contexts === undefined ? 0 : this.#contexts[rank];
  }
}
