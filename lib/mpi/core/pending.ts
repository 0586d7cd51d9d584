// Says what a rank is waiting for, when a wait is given up or never ends. It names the user's calls and messages alone, by the ranks of
// the world.
import type { Engine } from './engine.js';
import { ANY, FIRST_FREE_CONTEXT } from './envelope.js';
import { Kind, type Request, State } from './request.js';

export const MAX_LISTED = 8;

export function nameOfPeer(peer: number): string {
  return peer === ANY ? 'any rank' : `rank ${peer}`;
}

/** Such as ` with tag 7`, or ` in collective number 2 on another communicator`. */
export function placeOf(context: number, tag: number): string {
  const where = context < FIRST_FREE_CONTEXT ? '' : ' on another communicator';
  if (context % 2 === 1) return ` in collective number ${tag + 1}${where}`;
  return ` with ${tag === ANY ? 'any tag' : `tag ${tag}`}${where}`;
}

export function describeRequest({ kind, state, peer, context, tag, bytes, task }: Request): string {
  if (task !== undefined) return task.describe();
  const who = nameOfPeer(peer) + placeOf(context, tag);
  if (kind === Kind.Send) return `a send of ${bytes} bytes to ${who}`;
  if (kind === Kind.Unexpected) return `${bytes} bytes from ${who}`;
  if (kind === Kind.Probe) return `a probe for ${who}`;
  return state === State.InFlight ? `${bytes} bytes on their way from ${who}` : `a receive from ${who}`;
}

export function list(
  requests: readonly Request[],
  count: number,
  describe: (request: Request) => string = describeRequest,
): string {
  const listed = requests.slice(0, MAX_LISTED).map(describe);
  if (count > listed.length) listed.push(`and ${count - listed.length} more`);
  return listed.join('; ');
}

/** Adds a sentence on the messages that no receive has taken, if there are any. */
export function withUnexpected(engine: Engine, pending: string): string {
  const messages: Request[] = [];
  let messageCount = 0;
  for (const { isInternal, unexpected } of engine.contexts.values()) {
    if (isInternal) continue;
    messages.push(...unexpected.toArray(MAX_LISTED - messages.length));
    messageCount += unexpected.length;
  }
  return messageCount === 0 ? pending : `${pending} Here but not asked for: ${list(messages, messageCount)}.`;
}
