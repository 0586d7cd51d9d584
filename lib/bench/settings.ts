import { integer, invalid, oneOf } from '../base/arguments.js';
import { formatSize, GiB, parseSize } from '../base/size.js';
import type { Settings } from './benchmark.js';

const LARGEST_SIZE = GiB;
const MOST_ITERATIONS = 100_000;

/** As typed on the command line. */
export interface Flags {
  sizes?: string;
  variants?: string;
  iterations?: string;
}

function parseList<T>(text: string, parseItem: (item: string) => T): T[] {
  return [...new Set(text.split(',').map((item) => parseItem(item.trim())))];
}

function parseOneSize(text: string): number {
  const bytes = parseSize('--sizes', text, 1);
  if (bytes > LARGEST_SIZE) throw invalid('--sizes', `sizes of at most ${formatSize(LARGEST_SIZE)}`, text);
  return bytes;
}

export function parseSettings({ sizes, variants, iterations }: Flags, defaults: Settings): Settings {
  return {
    sizes: sizes === undefined ? defaults.sizes : parseList(sizes, parseOneSize).sort((a, b) => a - b),
    variants:
      variants === undefined
        ? defaults.variants
        : parseList(variants, (name) => oneOf('--variants', name, defaults.variants)),
    iterations:
      iterations === undefined
        ? defaults.iterations
        : integer('--iterations', /^\d+$/.test(iterations) ? Number(iterations) : iterations, 1, MOST_ITERATIONS),
  };
}
