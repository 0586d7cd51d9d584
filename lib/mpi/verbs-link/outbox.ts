import { copyBytes } from '../../base/copy.js';
import type { Base } from '../../base/core-addon.js';
import { Fifo } from '../../base/fifo.js';
import type { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import { blankEnvelope, type Done, type Envelope } from '../link.js';
import type { Credits } from './credits.js';
import {
  type Body,
  blankFrame,
  CREDIT,
  EAGER,
  FRAME_BYTES,
  HEADER_BYTES,
  NO_WINDOW,
  OFFER,
  writeBody,
  writeHeader,
} from './frames.js';
import type { Rdma, Wire } from './wire.js';

export interface Message {
  readonly envelope: Envelope;
  readonly span: Span;
  readonly done: Done;
}

export interface Control extends Body {
  readonly kind: number;
}

type Queued = Message | { readonly envelope: Envelope; readonly offer: Body };

const NO_ENVELOPE = blankEnvelope();
const ONLY_CREDITS: Control = { kind: CREDIT, id: 0, bytes: 0, ...NO_WINDOW };
const flow = blankFrame();

/** All that waits to go to one peer. Control frames and RDMA operations overtake messages, which keep their order. */
export class Outbox {
  readonly controls = new Fifo<Control>();
  readonly rdmas = new Fifo<Rdma>();
  readonly messages = new Fifo<Queued>();
  readonly #wire: Wire;
  readonly #credits: Credits;
  readonly #messageLimit: number;
  /** Eager messages that have left the queue, and whose senders have not been told. */
  readonly #sent = new Fifo<Done>();

  constructor(wire: Wire, credits: Credits, messageLimit: number) {
    this.#wire = wire;
    this.#credits = credits;
    this.#messageLimit = messageLimit;
  }

  trySend(envelope: Envelope, base: Base, offset: number): boolean {
    if (this.messages.length > 0 || !this.#credits.maySendMessage) return false;
    if (this.#addEager(envelope, base, offset, false) !== 'added') return false;
    this.#wire.post();
    return true;
  }

  /** Posts all that it can as one chain. Returns false if something waits for a slot or a buffer. */
  flush(): boolean {
    const hadRoom = this.#addControls() && this.#addRdmas() && this.#addMessages() && this.#addCredits();
    this.#wire.post();
    while (this.#sent.length > 0) this.#sent.shift()?.();
    return hadRoom;
  }

  /** Empties it, and returns the callbacks of its eager messages. */
  abandon(): Done[] {
    const waiting = this.messages.drain().flatMap((message) => ('done' in message ? [message.done] : []));
    this.controls.drain();
    this.rdmas.drain();
    return [...this.#sent.drain(), ...waiting];
  }

  #addControls(): boolean {
    while (this.controls.length > 0 && this.#credits.maySendControl) {
      const control = this.controls.peek() as Control;
      if (!this.#addFixed(control.kind, NO_ENVELOPE, control)) return false;
      this.controls.shift();
    }
    return true;
  }

  #addRdmas(): boolean {
    for (let rdma = this.rdmas.peek(); rdma !== undefined; rdma = this.rdmas.peek()) {
      if (!this.#wire.hasSlot) return false;
      this.#wire.addRdma(rdma, this.#messageLimit);
      if (rdma.remaining === 0) this.rdmas.shift();
    }
    return true;
  }

  #addMessages(): boolean {
    while (this.messages.length > 0 && this.#credits.maySendMessage) {
      const message = this.messages.peek() as Queued;
      if ('offer' in message) {
        if (!this.#addFixed(OFFER, message.envelope, message.offer)) return false;
      } else {
        const { envelope, span, done } = message;
        const outcome = this.#addEager(envelope, span.base, span.offset, this.messages.length > 1);
        if (outcome === 'no room') return false;
        this.#sent.push(outcome === 'added' ? done : (error) => done(error ?? detachedError()));
      }
      this.messages.shift();
    }
    return true;
  }

  #addCredits(): boolean {
    const credits = this.#credits;
    return !credits.frameIsDue || !credits.maySendControl || this.#addFixed(CREDIT, NO_ENVELOPE, ONLY_CREDITS);
  }

  #addEager(envelope: Envelope, base: Base, offset: number, more: boolean): 'added' | 'no room' | 'detached' {
    const length = HEADER_BYTES + envelope.bytes;
    const buffer = this.#wire.bufferFor(length);
    if (buffer === undefined) return 'no room';
    if (envelope.bytes > 0 && !copyBytes(buffer.address, HEADER_BYTES, base, offset, envelope.bytes)) {
      return 'detached';
    }
    this.#credits.spend(EAGER, more, flow);
    writeHeader(buffer.view, buffer.at, EAGER, flow, envelope);
    this.#wire.addFrame(buffer, length);
    return 'added';
  }

  #addFixed(kind: number, envelope: Envelope, body: Body): boolean {
    const buffer = this.#wire.bufferFor(FRAME_BYTES);
    if (buffer === undefined) return false;
    this.#credits.spend(kind, this.messages.length > 1, flow);
    writeHeader(buffer.view, buffer.at, kind, flow, envelope);
    writeBody(buffer.view, buffer.at, body);
    this.#wire.addFrame(buffer, FRAME_BYTES);
    return true;
  }
}
