import { copyBytes } from '../base/copy.js';
import type { Base } from '../base/core-addon.js';
import { type RdmaError, toRdmaError } from '../base/errors.js';
import type { Span } from '../memory/span.js';
import { detachedError } from '../memory/views.js';
import type { Place } from './chain.js';
import type { Envelope } from './link.js';
import type { Pattern } from './matcher.js';

/**
 * A wait for one message. It ends with exactly one call of `complete` or `fail`, neither of which may throw. They can
 * run inside a link's `poll`, so they pass any further work to the engine's `defer`. An envelope is good only during
 * the call that it is given to.
 */
export abstract class Receive implements Pattern {
  order = 0;
  place: Place<this> | undefined = undefined;
  /** It only looks, and leaves the message for a later receive. */
  peeks = false;
  /** Nobody awaits it, so it does not keep Node alive, and outlasts a peer's failure. */
  background = false;

  constructor(
    /** A rank of the world. Like the tag, it may be ANY. */
    readonly peer: number,
    readonly context: number,
    readonly tag: number,
  ) {}

  /** For a receive from any rank: whether this one's death should end it. */
  minds(_peer: number): boolean {
    return false;
  }

  /** Returns pinned room for at least the message. If it throws, the message is dropped and the receive fails. */
  abstract accept(envelope: Envelope): Span;
  abstract complete(envelope: Envelope): void;
  abstract fail(error: RdmaError): void;
}

/** Fails the receive if it refuses the message. */
export function roomFor(receive: Receive, envelope: Envelope): Span | undefined {
  try {
    return receive.accept(envelope);
  } catch (thrown) {
    receive.fail(toRdmaError(thrown));
    return undefined;
  }
}

export function deliver(receive: Receive, envelope: Envelope, base: Base, offset: number): void {
  const span = roomFor(receive, envelope);
  if (span === undefined) return;
  if (envelope.bytes === 0 || copyBytes(span.base, span.offset, base, offset, envelope.bytes)) {
    receive.complete(envelope);
  } else receive.fail(detachedError());
}
