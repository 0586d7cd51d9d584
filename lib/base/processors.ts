// Which processors this process may run on, and how far they are from a NUMA node.
import { readdirSync, readFileSync } from 'node:fs';
import { readProc } from './limits.js';

/** Reads a list such as `0-3,8`. */
export function parseProcessors(list: string): number[] {
  return (list.match(/\d+(-\d+)?/g) ?? []).flatMap((range) => {
    const [first, last = first] = range.split('-').map(Number);
    return Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
  });
}

/** As such a list. */
export function allowedProcessors(): string | undefined {
  return /^Cpus_allowed_list:\s*(\S+)/m.exec(readProc('self', 'status'))?.[1];
}

/** Of the whole host, since a launcher may have bound each rank to a few of them. Infinite if unknown. */
export function hostProcessorCount(): number {
  try {
    return parseProcessors(readFileSync('/sys/devices/system/cpu/online', 'latin1')).length;
  } catch {
    return Number.POSITIVE_INFINITY;
  }
}

/** The firmware's figure for the nearest of the allowed processors, 10 being the node itself. Infinite if unknown. */
export function distanceToNode(
  node: number,
  allowed: string = allowedProcessors() ?? '',
  directory: string = '/sys/devices/system/node',
): number {
  const read = (from: number, file: string): string => readFileSync(`${directory}/node${from}/${file}`, 'latin1');
  const ours = new Set(parseProcessors(allowed));
  try {
    const nodes = readdirSync(directory).flatMap((name) => (/^node\d+$/.test(name) ? Number(name.slice(4)) : []));
    // The row has a column for each node that is there, whatever their numbers.
    const row = read(node, 'distance').trim().split(' ').map(Number);
    const isOurs = (from: number): boolean => parseProcessors(read(from, 'cpulist')).some((each) => ours.has(each));
    return Math.min(...nodes.sort((a, b) => a - b).flatMap((from, column) => (isOurs(from) ? row[column] : [])));
  } catch {
    return Number.POSITIVE_INFINITY;
  }
}
