import { constants } from 'node:fs';
import { integer, oneOf } from '../base/arguments.js';

const { O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_TRUNC, O_APPEND, O_EXCL } = constants;

const FLAGS = {
  r: O_RDONLY,
  'r+': O_RDWR,
  w: O_WRONLY | O_CREAT | O_TRUNC,
  wx: O_WRONLY | O_CREAT | O_TRUNC | O_EXCL,
  'w+': O_RDWR | O_CREAT | O_TRUNC,
  'wx+': O_RDWR | O_CREAT | O_TRUNC | O_EXCL,
  a: O_WRONLY | O_CREAT | O_APPEND,
  ax: O_WRONLY | O_CREAT | O_APPEND | O_EXCL,
  'a+': O_RDWR | O_CREAT | O_APPEND,
  'ax+': O_RDWR | O_CREAT | O_APPEND | O_EXCL,
} satisfies Record<Exclude<OpenFlags, number>, number>;

/** As in `fs.open`: a string, or bits of `fs.constants`. */
export type OpenFlags = 'r' | 'r+' | 'w' | 'wx' | 'w+' | 'wx+' | 'a' | 'ax' | 'a+' | 'ax+' | number;

export function parseOpenFlags(flags: unknown): number {
  if (typeof flags === 'number') return integer('flags', flags, 0, 2 ** 31 - 1);
  return FLAGS[oneOf('flags', flags, Object.keys(FLAGS) as (keyof typeof FLAGS)[])];
}
