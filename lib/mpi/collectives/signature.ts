// What the ranks of a collective must agree on, in one safe integer that each of its messages and headers carries.
import { ELEMENT_TYPES } from '../../memory/element-types.js';
import { MAX_RANKS } from '../core/envelope.js';
import type { Kind, Starts } from './call.js';
import { OPERATOR_NAMES } from './operators.js';

/** By Kind. */
const NAMES = [
  'barrier',
  'broadcast',
  'reduce',
  'allreduce',
  'reduceScatter',
  'scan',
  'exclusive scan',
  'gather',
  'scatter',
  'allgather',
  'alltoall',
  'split',
  'dup',
];

const CODES = 16;
const DIGESTS = 2 ** 21;
/** As a type: the collective carries values. */
export const VALUES: number = CODES - 1;

export function signatureOf(kind: Kind, type: number, operator: number, root: number, digest: number): number {
  return kind + CODES * (type + CODES * (operator + CODES * (root + MAX_RANKS * digest)));
}

export function nameOf(signature: number): string {
  return NAMES[signature % CODES];
}

/** Stands for counts that every rank knows. It is 0 if they are all equal, as when none are given. */
export function digestOf(starts: Starts | undefined): number {
  return starts === undefined || starts.every((start, rank) => start === rank * starts[1]) ? 0 : hashOf(starts);
}

export function hashOf(starts: Starts): number {
  let hash = 0x811c9dc5;
  for (const start of starts) {
    hash = Math.imul(hash ^ start, 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  return 1 + ((hash >>> 0) % (DIGESTS - 1));
}

/** One rank's side of a message. */
interface Claim {
  readonly rank: number;
  readonly signature: number;
  readonly count: number;
}

function fieldsOf({ signature, count }: Claim): Record<string, string | number | undefined> {
  const field = (below: number, values: number): number => Math.floor(signature / below) % values;
  return {
    collective: nameOf(signature),
    root: field(CODES ** 3, MAX_RANKS),
    type: ELEMENT_TYPES[field(CODES, CODES)]?.name ?? 'values',
    op: OPERATOR_NAMES[field(CODES ** 2, CODES)] ?? 'a function',
    count,
  };
}

/** Names the first difference. */
export function describeMismatch(ours: Claim, theirs: Claim): string {
  const [a, b] = [fieldsOf(ours), fieldsOf(theirs)];
  const name = Object.keys(a).find((key) => a[key] !== b[key]);
  const where = name === 'collective' ? '' : ` of ${a.collective}`;
  const difference =
    name === undefined
      ? `counts${where}: rank ${ours.rank} and rank ${theirs.rank} divide the elements differently`
      : `${name}${where}: rank ${ours.rank} has ${a[name]}, but rank ${theirs.rank} has ${b[name]}`;
  const mayBeNumber = name === 'type' && a.collective === 'allreduce' && [a.type, b.type].includes('values');
  const hint = mayBeNumber ? ' allreduceValue sends a number as a Float64Array, and a bigint as a value.' : '';
  return `The ranks disagree on the ${difference}.${hint} All must call the same collectives in the same order, with arguments that match.`;
}
