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

export function isOneHost(hostOf: HostOf, size: number): boolean {
  for (let rank = 1; rank < size; rank++) if (hostOf(rank) !== hostOf(0)) return false;
  return true;
}
