// Which ranks share a host.

export type HostOf = (rank: number) => number;

const MAPPING = /^\(vector((?:,\(\d{1,9},\d{1,9},\d{1,9}\))+)\)$/;

/**
 * Reads `PMI_process_mapping`, such as `(vector,(0,2,4))`. Each block gives a first host, a number of hosts and the
 * ranks on each, and the blocks repeat until the ranks run out. Returns undefined for anything else.
 */
export function parseProcessMapping(mapping: string): HostOf | undefined {
  const listed = MAPPING.exec(mapping)?.[1];
  if (listed === undefined) return undefined;
  const blocks = listed
    .slice(2, -1)
    .split('),(')
    .map((block) => block.split(',').map(Number));
  const period = blocks.reduce((sum, [, hosts, each]) => sum + hosts * each, 0);
  if (period === 0 || !Number.isSafeInteger(period)) return undefined;
  return (rank) => {
    let place = rank % period;
    for (let block = 0; ; block++) {
      const [first, hosts, each] = blocks[block];
      if (place < hosts * each) return first + Math.floor(place / each);
      place -= hosts * each;
    }
  };
}

/** Numbers hosts in the order of their first ranks. */
export function hostsByName(nameOfRank: readonly string[]): HostOf {
  const numberOf = new Map([...new Set(nameOfRank)].map((name, number) => [name, number]));
  const hosts = Uint32Array.from(nameOfRank, (name) => numberOf.get(name) as number);
  return (rank) => hosts[rank];
}

/** A rank among those of its host. */
export interface Place {
  readonly localRank: number;
  readonly localSize: number;
}

export function placeOf(hostOf: HostOf, rank: number, size: number): Place {
  const local = Array.from({ length: size }, (_, each) => each).filter((each) => hostOf(each) === hostOf(rank));
  return { localRank: local.indexOf(rank), localSize: local.length };
}
