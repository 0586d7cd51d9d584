// Sends and receives the letters of all one rank's windows.
import { copyBytes } from '../../base/copy.js';
import type { RdmaError } from '../../base/errors.js';
import { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import type { Engine } from '../engine.js';
import { WINDOW_CONTEXT } from '../group.js';
import type { Done, Envelope } from '../link.js';
import { ANY } from '../matcher.js';
import { Receive } from '../receive.js';
import { awaitPeer } from './awaiting.js';
import type { Exposure } from './exposure.js';
import { HEADER_BYTES, type Letter, MAX_LETTER_DATA, parseLetter, writeLetter } from './letters.js';
import { closedThereError, type Kind, type Recall, type Route, type Step } from './route.js';

/** A window, as letters reach it. */
export interface Addressee {
  readonly exposure: Exposure;
  hasMember(peer: number): boolean;
  closedAt(peer: number, fences: number): void;
}

interface Question {
  readonly peer: number;
  readonly answerBytes: number;
  /** Where the answer goes, while it is wanted. */
  into: Span | undefined;
  readonly done: Done;
}

class LetterReceive extends Receive {
  override background = true;
  #matched = false;
  #buffer: Buffer | undefined = undefined;

  constructor(readonly office: PostOffice) {
    super(ANY, WINDOW_CONTEXT, 0);
  }

  accept({ peer, bytes }: Envelope): Span {
    // The next one does not wait for this one's bytes, whose sender may be busy.
    this.office.engine.defer(() => this.office.listen());
    this.#matched = true;
    if (bytes > HEADER_BYTES + MAX_LETTER_DATA) throw this.office.refuse(peer);
    this.#buffer = Buffer.allocUnsafe(bytes);
    return Span.of('letter', this.#buffer);
  }

  complete({ peer }: Envelope): void {
    this.office.engine.defer(() => this.office.open(peer, this.#buffer as Buffer));
  }

  fail(error: RdmaError): void {
    if (!this.#matched) this.office.stop(error);
  }
}

export class PostOffice {
  readonly #questions = new Map<number, Question>();
  #serials = 0;

  /** `onStop` hears that the engine has ended. */
  constructor(
    readonly engine: Engine,
    readonly addressees: ReadonlyMap<number, Addressee>,
    readonly onStop: (error: RdmaError) => void,
  ) {
    engine.onPeerFailure.add((peer, error) => {
      for (const [serial, question] of this.#questions) if (question.peer === peer) this.#end(serial, error);
    });
    this.listen();
  }

  listen(): void {
    this.engine.receive(new LetterReceive(this));
  }

  stop(error: RdmaError): void {
    for (const serial of this.#questions.keys()) this.#end(serial, error);
    this.onStop(error);
  }

  /** To an array that we cannot map and have no NIC for. Its owner's event loop does the work. */
  routeTo(peer: number, window: number): Route {
    return { stepBytes: () => MAX_LETTER_DATA, start: (step, done) => this.#ask(peer, window, step, done) };
  }

  /** It does not keep Node alive. A failure is the peer's, and shows in other ways. */
  send(peer: number, letter: Buffer): void {
    const envelope = { peer, context: WINDOW_CONTEXT, tag: 0, bytes: letter.length, signature: 0, count: 0 };
    this.engine.send(envelope, Span.of('letter', letter), () => {})?.();
  }

  open(peer: number, buffer: Buffer): void {
    const letter = parseLetter(buffer);
    if (letter === undefined || !this.#handle(peer, letter, buffer)) this.refuse(peer);
  }

  refuse(peer: number): RdmaError {
    return this.engine.refuse(peer, 'a malformed message about a window');
  }

  #ask(peer: number, window: number, { kind, offset, span, operand, desired }: Step, done: Done): Recall | undefined {
    const serial = this.#serials++;
    const { bytes } = span;
    const puts = kind === 'put';
    const letter = writeLetter({ type: kind, window, serial, offset, bytes, operand, desired });
    if (puts && !copyBytes(letter, HEADER_BYTES, span.base, span.offset, bytes)) {
      done(detachedError());
      return undefined;
    }
    const endWait = awaitPeer(this.engine, peer, bytes, puts);
    const question: Question = {
      peer,
      answerBytes: puts ? 0 : bytes,
      into: span,
      done: (error) => {
        endWait();
        done(error);
      },
    };
    this.#questions.set(serial, question);
    this.send(peer, letter);
    return () => {
      question.into = undefined;
      return true;
    };
  }

  /** Returns whether the letter made sense. */
  #handle(peer: number, letter: Letter, buffer: Buffer): boolean {
    const { type, serial } = letter;
    if (type === 'answer' || type === 'refusal') return this.#takeAnswer(peer, letter, buffer);
    const addressee = this.addressees.get(letter.window);
    if (addressee?.hasMember(peer) === false) return false;
    if (type === 'closed') addressee?.closedAt(peer, serial);
    else if (addressee === undefined) this.send(peer, writeLetter({ type: 'refusal', serial }));
    else return this.#serve(peer, addressee.exposure, type, letter, buffer);
    return true;
  }

  #serve(peer: number, exposure: Exposure, kind: Kind, letter: Letter, buffer: Buffer): boolean {
    const { serial, offset, bytes, operand, desired } = letter;
    const answer = writeLetter({ type: 'answer', serial, bytes: kind === 'put' ? 0 : bytes });
    const span = new Span(kind === 'put' ? buffer : answer, HEADER_BYTES, bytes, undefined);
    const step = { kind, offset, span, operand, desired };
    if (!exposure.admits(step)) return false;
    exposure.perform(step);
    this.send(peer, answer);
    return true;
  }

  #takeAnswer(peer: number, { type, serial, bytes }: Letter, buffer: Buffer): boolean {
    const question = this.#questions.get(serial);
    if (question?.peer !== peer || (type === 'answer' && bytes !== question.answerBytes)) return false;
    const { into } = question;
    if (type === 'refusal') this.#end(serial, closedThereError(peer));
    else if (into === undefined || copyBytes(into.base, into.offset, buffer, HEADER_BYTES, bytes)) this.#end(serial);
    else this.#end(serial, detachedError());
    return true;
  }

  #end(serial: number, error?: RdmaError): void {
    const question = this.#questions.get(serial);
    this.#questions.delete(serial);
    question?.done(error);
  }
}
