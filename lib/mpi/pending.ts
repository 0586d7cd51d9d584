// Says what a rank is waiting for, when a wait is given up.
import type { Engine } from './engine.js';
import { isSystemContext, WINDOW_CONTEXT } from './group.js';
import { ANY } from './matcher.js';

const MAX_LISTED = 8;
/** Above this many waits a description serves for the rest of the turn, since a walk passes over those just given up. */
const MAX_RECOUNTED = 64;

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

function* waitsOf({ matchers, waits }: Engine): Iterable<string> {
  for (const matcher of matchers.values()) {
    for (const receive of matcher.walkReceives()) {
      if (!receive.background) yield describe(receive.peeks ? 'a probe for' : 'a receive from', receive);
    }
  }
  for (const { envelope, outgoing } of waits.transits.toArray(MAX_LISTED)) {
    const { bytes } = envelope;
    yield describe(outgoing ? `a send of ${bytes} bytes to` : `${bytes} bytes on their way from`, envelope);
  }
}

function* earlyMessagesOf({ matchers }: Engine): Iterable<string> {
  for (const matcher of matchers.values()) {
    for (const message of matcher.walkMessages()) yield describe(`${message.bytes} bytes from`, message);
  }
}

function list(items: Iterable<string>, count: number): string {
  const listed: string[] = [];
  for (const item of items) if (listed.push(item) === MAX_LISTED) break;
  if (count > listed.length) listed.push(`and ${count - listed.length} more`);
  return listed.join('; ');
}

/** Ranks are those of the world. */
export function describePending(engine: Engine): string {
  const known = recent.get(engine);
  if (known !== undefined) return known;
  const { rank, waits, heldMessages } = engine;
  const pending = `Pending on rank ${rank}: ${list(waitsOf(engine), waits.total) || 'nothing else'}.`;
  const unasked = list(earlyMessagesOf(engine), heldMessages);
  const text = heldMessages === 0 ? pending : `${pending} Here but not asked for: ${unasked}.`;
  if (waits.total > MAX_RECOUNTED) {
    recent.set(engine, text);
    setImmediate(() => recent.delete(engine));
  }
  return text;
}
