// The messages by which a failed collective tells the other ranks. Each is a JSON array.

import { type ErrorCode, RdmaError } from '../../base/errors.js';
import { Span } from '../../memory/span.js';
import type { Engine } from '../engine.js';
import { NOTICE_CONTEXT } from '../group.js';
import { type Envelope, isCount, MAX_TAG } from '../link.js';
import { ANY } from '../matcher.js';
import { Receive } from '../receive.js';

const NOTICE_TAG = 0;
/** Nothing is ever sent with it. */
const SILENT_TAG = 1;
const MAX_MESSAGE = 600;
/** JSON takes at most six bytes for a character. */
const MAX_NOTICE = 6 * MAX_MESSAGE + 128;

export interface Failure {
  readonly tag: number;
  readonly error: RdmaError;
  /** A member has failed, so every later collective fails too. */
  readonly lasting: boolean;
}

export interface Notice extends Failure {
  /** The receiver's context for the communicator's collectives. */
  readonly context: number;
}

/** A send that fails is ignored: its receiver has failed, or we have closed. */
export function sendNotice(engine: Engine, peer: number, { context, tag, error, lasting }: Notice): void {
  const fields = [context, tag, error.code, error.message.slice(0, MAX_MESSAGE), error.rank ?? null, lasting];
  const span = Span.of('notice', Buffer.from(JSON.stringify(fields)));
  const envelope = { peer, context: NOTICE_CONTEXT, tag: NOTICE_TAG, bytes: span.bytes, signature: 0, count: 0 };
  engine.send(envelope, span, () => {});
}

function parseNotice(text: string, size: number): Notice | undefined {
  try {
    const [context, tag, code, message, rank, lasting] = JSON.parse(text) as unknown[];
    if (!isCount(context, MAX_TAG) || !isCount(tag, MAX_TAG)) return undefined;
    if (typeof code !== 'string' || !/^ERR_[A-Z_]{1,40}$/.test(code) || typeof message !== 'string') return undefined;
    if ((rank !== null && !isCount(rank, size - 1)) || typeof lasting !== 'boolean') return undefined;
    return { context, tag, lasting, error: new RdmaError(code as ErrorCode, message, { rank: rank ?? undefined }) };
  } catch {
    return undefined;
  }
}

/** Receives notices, one after another, until the engine stops receiving. */
export class NoticeListener extends Receive {
  override background = true;
  readonly #engine: Engine;
  readonly #onNotice: (notice: Notice, from: number) => void;
  readonly #onStop: () => void;
  #text = Buffer.alloc(0);

  constructor(engine: Engine, onNotice: (notice: Notice, from: number) => void, onStop: () => void) {
    super(ANY, NOTICE_CONTEXT, NOTICE_TAG);
    this.#engine = engine;
    this.#onNotice = onNotice;
    this.#onStop = onStop;
  }

  accept({ peer, bytes }: Envelope): Span {
    if (bytes > MAX_NOTICE) throw this.#refuse(peer);
    this.#text = Buffer.alloc(bytes);
    return Span.of('notice', this.#text);
  }

  complete({ peer }: Envelope): void {
    const notice = parseNotice(this.#text.toString(), this.#engine.size);
    if (notice === undefined) this.#refuse(peer);
    this.#engine.defer(() => {
      if (notice !== undefined) this.#onNotice(notice, peer);
      this.#engine.receive(this);
    });
  }

  fail(): void {
    if (this.#engine.refusal === undefined) this.#engine.defer(() => this.#engine.receive(this));
    else this.#onStop();
  }

  #refuse(peer: number): RdmaError {
    return this.#engine.refuse(peer, 'a malformed notice of a failed collective');
  }
}

/** A receive that ends only when its peer fails, or the engine stops. */
export class FailureWatch extends Receive {
  override background = true;
  readonly #engine: Engine;
  readonly #onEnd: () => void;

  constructor(engine: Engine, peer: number, onEnd: () => void) {
    super(peer, NOTICE_CONTEXT, SILENT_TAG);
    this.#engine = engine;
    this.#onEnd = onEnd;
  }

  accept(): Span {
    throw this.#engine.refuse(this.peer, 'a message with a reserved tag');
  }

  complete(): void {
    this.#onEnd();
  }

  fail(): void {
    this.#onEnd();
  }
}
