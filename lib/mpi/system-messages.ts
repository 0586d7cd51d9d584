// Messages that the package sends for itself. Their whole content is one number, in the envelope.
import { EMPTY_SPAN, type Span } from '../memory/span.js';
import type { Engine } from './engine.js';
import type { Envelope } from './link.js';
import { ANY } from './matcher.js';
import { Receive } from './receive.js';

/** It does not keep Node alive, and a failure is ignored: the peer's own shows in other ways. */
export function sendNumber(engine: Engine, peer: number, context: number, tag: number, count: number): void {
  engine.send({ peer, context, tag, bytes: 0, signature: 0, count }, EMPTY_SPAN, () => {})?.();
}

class NumberReceive extends Receive {
  /** `onEnd` gets nothing if the receive fails. */
  constructor(
    readonly engine: Engine,
    peer: number,
    context: number,
    tag: number,
    readonly onEnd: (number: number | undefined, from: number) => void,
  ) {
    super(peer, context, tag);
  }

  accept({ peer, bytes }: Envelope): Span {
    if (bytes > 0) throw this.engine.refuse(peer, 'bytes in a message that has none');
    return EMPTY_SPAN;
  }

  complete({ count, peer }: Envelope): void {
    this.onEnd(count, peer);
  }

  fail(): void {
    this.onEnd(undefined, this.peer);
  }
}

export function receiveNumber(engine: Engine, peer: number, context: number, tag: number): Promise<number | undefined> {
  return new Promise((resolve) => engine.receive(new NumberReceive(engine, peer, context, tag, resolve)));
}

/** Hears every number with this tag until the engine ends, outside any link's poll. It does not keep Node alive. */
export function listenForNumbers(
  engine: Engine,
  context: number,
  tag: number,
  listener: (number: number, from: number) => void,
): void {
  const receive = new NumberReceive(engine, ANY, context, tag, (number, from) => {
    if (!engine.busy) return;
    engine.defer(() => {
      if (number !== undefined) listener(number, from);
      listenForNumbers(engine, context, tag, listener);
    });
  });
  receive.background = true;
  engine.receive(receive);
}
