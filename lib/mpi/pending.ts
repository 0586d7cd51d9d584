// Says what a rank is waiting for, when a wait is given up.
import type { Engine } from './engine.js';
import { isSystemContext, WINDOW_CONTEXT } from './group.js';
import { ANY } from './matcher.js';

const MOST_LISTED = 8;
/** Above this many entries a description serves for the rest of the turn, or giving them all up would be quadratic. */
const MOST_RECOUNTED = 64;

const recent = new WeakMap<Engine, string>();

interface Addressed {
  readonly peer: number;
  readonly context: number;
  readonly tag: number;
}

function describe(what: string, { peer, context, tag }: Addressed): string {
  const who = `${what} ${peer === ANY ? 'any rank' : `rank ${peer}`}`;
  if (context === WINDOW_CONTEXT) return `${who}, for a window`;
  if (isSystemContext(context)) return `${who}, to close the world`;
  const where = context < 2 ? '' : ' on another communicator';
  if (context % 2 === 1) return `${who} in collective number ${tag + 1}${where}`;
  return `${who} with ${tag === ANY ? 'any tag' : `tag ${tag}`}${where}`;
}

function list<T>(items: readonly T[], toText: (item: T) => string): string {
  const more = items.length > MOST_LISTED ? `; and ${items.length - MOST_LISTED} more` : '';
  return items.slice(0, MOST_LISTED).map(toText).join('; ') + more;
}

/** Ranks are those of the world. */
export function describePending(engine: Engine): string {
  const known = recent.get(engine);
  if (known !== undefined) return known;
  const matchers = [...engine.matchers.values()];
  const receives = matchers.flatMap((matcher) => matcher.receives()).filter(({ background }) => !background);
  const waits = [
    ...receives.map((receive): [string, Addressed] => [receive.peeks ? 'a probe for' : 'a receive from', receive]),
    ...Array.from(engine.waits.transits, ({ envelope, outgoing }): [string, Addressed] => [
      outgoing ? `a send of ${envelope.bytes} bytes to` : `${envelope.bytes} bytes on their way from`,
      envelope,
    ]),
  ];
  const early = matchers.flatMap((matcher) => matcher.messages(ANY, ANY));
  const pending = `Pending on rank ${engine.rank}: ${list(waits, (wait) => describe(...wait)) || 'nothing else'}.`;
  const unasked = list(early, (message) => describe(`${message.bytes} bytes from`, message));
  const text = early.length === 0 ? pending : `${pending} Here but not asked for: ${unasked}.`;
  if (waits.length + early.length > MOST_RECOUNTED) {
    recent.set(engine, text);
    setImmediate(() => recent.delete(engine));
  }
  return text;
}
