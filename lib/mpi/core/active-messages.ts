// Active messages carry all the library's own traffic. Each names a handler, which runs on arrival, so none is matched,
// waited for, or listed as pending. The envelope has two numbers for the handler, and the payload is optional.
//
// They are in order with their sender's other messages, so flow control holds them back too. One whose payload needs a
// rendezvous can be overtaken.
import { type RdmaError, toRdmaError } from '../../base/errors.js';
import { Span } from '../../memory/span.js';
import { ACTIVE_MESSAGE_CONTEXT, type Envelope, protocolError } from './envelope.js';
import { Kind, type Parent, Request } from './request.js';

export const enum Handler {
  /** core/cancel.ts */
  Ping,
  Pong,
  /** failure/detector.ts */
  Suspicion,
  /** failure/finalize.ts */
  AskIfClosing,
  Closing,
  FinalizeBarrier,
  /** failure/collective-errors.ts */
  CollectiveError,
  /** windows/packets.ts */
  Window,
  /** failure/deadlock.ts */
  Deadlock,
  /** core/resilient-calls.ts */
  Resilient,
  /** failure/stuck-workers.ts */
  Abandon,
}

export interface ActiveMessage {
  readonly peer: number;
  readonly first: number;
  readonly second: number;
  readonly payload: Buffer;
}

interface Entry {
  readonly maxBytes: number;
  /** It runs outside any transport's poll, and never throws. A string that it returns is what is wrong with the message. */
  readonly handle: (message: ActiveMessage) => unknown;
}

interface Host {
  readonly error: RdmaError | undefined;
  defer(task: () => void): void;
  failPeer(peer: number, error: RdmaError): void;
}

const NO_PAYLOAD = Buffer.alloc(0);

export class ActiveMessages implements Parent {
  readonly #table: (Entry | undefined)[] = [];
  readonly #engine: Host;

  constructor(engine: Host) {
    this.#engine = engine;
  }

  register(handler: Handler, maxBytes: number, handle: Entry['handle']): void {
    this.#table[handler] = { maxBytes, handle };
  }

  /** A receive for the message, if it is an active one and is valid. */
  receiveOf({ peer, context, tag, bytes }: Envelope): Request | undefined {
    if (context !== ACTIVE_MESSAGE_CONTEXT) return undefined;
    if (!(bytes <= (this.#table.at(tag)?.maxBytes ?? -1))) {
      this.#engine.defer(() => this.#refuse(peer, `${bytes} bytes for handler ${tag}, which takes no such message`));
      return undefined;
    }
    let payload = NO_PAYLOAD;
    try {
      if (bytes > 0) payload = Buffer.allocUnsafe(bytes);
    } catch (thrown) {
      this.#engine.defer(() => this.#engine.failPeer(peer, toRdmaError(thrown)));
      return undefined;
    }
    const receive = Request.create(Kind.Receive, peer, context, tag);
    receive.span = new Span(payload, 0, bytes, undefined);
    receive.parent = this;
    return receive;
  }

  onChildDone({ error, peer, tag, signature, count, span }: Request): void {
    if (error !== undefined) return;
    const message = { peer, first: signature, second: count, payload: span.base as Buffer };
    this.#engine.defer(() => {
      const fault = this.#engine.error === undefined ? this.#table[tag]?.handle(message) : undefined;
      if (typeof fault === 'string') this.#refuse(peer, fault);
    });
  }

  #refuse(peer: number, fault: string): void {
    this.#engine.failPeer(peer, protocolError(peer, fault));
  }
}
