// What the ranks of a collective must agree on, in one safe integer that each of its messages carries.
import { MAX_RANKS } from '../core/envelope.js';
import { ELEMENT_TYPES, OPERATOR_NAMES } from './operators.js';

export const KINDS = {
  barrier: 0,
  broadcast: 1,
  reduce: 2,
  allreduce: 3,
  reduceScatter: 4,
  scan: 5,
  'exclusive scan': 6,
  gather: 7,
  scatter: 8,
  allgather: 9,
  alltoall: 10,
  split: 11,
  dup: 12,
} as const;

const CODES = 16;
const DIGESTS = 2 ** 21;

export function signatureOf(kind: number, type: number, operator: number, root: number, digest: number): number {
  return kind + CODES * (type + CODES * (operator + CODES * (root + MAX_RANKS * digest)));
}

const NAMES = Object.keys(KINDS);

export function nameOf(signature: number): string {
  return NAMES[signature % CODES];
}

/** Stands for counts that every rank knows. It is 0 if they are all equal, as when none are given. */
export function digestOf(counts: readonly number[] | undefined): number {
  if (counts === undefined || counts.every((count) => count === counts[0])) return 0;
  let hash = 0x811c9dc5;
  for (const count of counts) {
    hash = Math.imul(hash ^ count, 0x9e3779b1);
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
    type: ELEMENT_TYPES[field(CODES, CODES)]?.name,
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
  return `The ranks disagree on the ${difference}. All must call the same collectives in the same order, with arguments that match.`;
}
