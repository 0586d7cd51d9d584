// The rendezvous over verbs. The receiver fetches a large message with RDMA reads, so nothing of the peer's ever writes
// to our memory, and destroying our queue pair stops a transfer for certain.
//
// If the send's buffer is registered already, or all of it fits the pin budget, the RTS carries its key:
//
//   sender                                          receiver
//            --- RTS: send's handle, key -->        matches it, now or later, and reads
//   finish   <-- FIN -----------------------        finish
//
// Otherwise the RTS has no key, so that messages which nobody has matched cannot use up the memlock limit. Once matched,
// the message goes in fragments, each as large as the sender's budget allows. A CTS also gives the last fragment back:
//
//            --- RTS: send's handle ------->
//            <-- CTS: both handles, 0 read -
//   pins     --- FRAGMENT_KEY: from 0 ----->        reads n bytes
//   unpins   <-- CTS: n read ---------------
//   pins     --- FRAGMENT_KEY: from n ----->        reads the rest
//   finish   <-- FIN -----------------------        finish
//
// A receiver that discards the message, or cannot use its own buffer, sends FIN early, and the send succeeds. A sender
// that cannot register a fragment answers NAK, and both calls fail. The connection lives in either case.
//
// A revocable send may be cancelled at any time. The core then gives it a copy of its buffer, and the program may
// overwrite the original at once. Its RTS never has a key, so a cancel before the match changes nothing but the buffer.
// But a read under way cannot be recalled, and taking its key away would break the connection. So the sender keeps the
// stale fragment registered, and answers the next CTS with the same part of the message again, from the copy. Earlier
// fragments stand, since their CTS came before the cancel. The last fragment may be stale too, so the receiver ends with
// a CTS, and trusts its bytes only when the answer is ACK. The send still waits for FIN, or it could succeed although the
// receiver had given up on the ACK:
//
//            <-- CTS: all read -------------
//            --- ACK ---------------------->
//   finish   <-- FIN -----------------------        finish
//
// A send that answers NAK finishes only once that is posted, since its program may go straight into a long computation.
import { RdmaError } from '../../../base/errors.js';
import type { Span } from '../../../memory/span.js';
import type { Mr } from '../../../verbs/mr.js';
import type { MrRef } from '../../../verbs/registrar.js';
import { RDMA_READ } from '../../../verbs/work-requests.js';
import type { Request } from '../../core/request.js';
import {
  ACK,
  type Body,
  CTS,
  FIN,
  FRAGMENT_KEY,
  type Fragment,
  type Frame,
  NAK,
  NO_FRAGMENT,
  REVOCABLE_RTS,
  RTS,
} from './frames.js';
import type { ControlFrame, RdmaAction } from './send-queue.js';
import { RdmaTransfer, Transfer, type TransferContext } from './transfer.js';

const READ: RdmaAction = { opcode: RDMA_READ, operand: 0n, desired: 0n };

/** Every frame's body is made here, so that all have one shape. */
export function frameOf(
  kind: number,
  sendHandle: number,
  receiveHandle: number,
  bytes: number,
  { key, address, exposedBytes }: Fragment = NO_FRAGMENT,
  onPosted?: () => void,
): ControlFrame {
  return { kind, sendHandle, receiveHandle, bytes, key, address, exposedBytes, onPosted };
}

function fragmentOf(ref: MrRef | undefined): Fragment {
  if (ref === undefined) return NO_FRAGMENT;
  return { key: (ref.key as Mr).rkey, address: ref.address, exposedBytes: ref.bytes };
}

/** Handles a control frame that names a request. Returns what is wrong with it, if anything is. */
export function onRendezvousFrame({ endpoint }: TransferContext, frame: Frame): string | undefined {
  endpoint.noteProgress();
  if (frame.kind === CTS || frame.kind === FIN) {
    const transfer = endpoint.find(frame.sendHandle)?.transfer;
    return transfer instanceof SendTransfer && transfer.awaitsAnswer ? transfer.onAnswer(frame) : 'an answer to no RTS';
  }
  const transfer = endpoint.find(frame.receiveHandle)?.transfer;
  if (transfer instanceof ReceiveTransfer && transfer.awaits(frame)) return transfer.onAnswer(frame);
  return 'a fragment that nobody asked for';
}

/** The sender's half. */
export class SendTransfer extends Transfer {
  /** Whether it is the receiver's turn. */
  awaitsAnswer = true;
  /** As the RTS has said, whatever the request that takes over from a cancelled one says. */
  readonly #revocable: boolean;
  /** Where the exposed fragment begins, or else the next one. */
  #offset = 0;
  /** The exposed fragment is of a buffer that the program has taken back. */
  #stale = false;
  #receiveHandle = 0;

  constructor(context: TransferContext, send: Request) {
    super(context, send, context.budgets.unmatched, false);
    this.#revocable = send.revocable;
  }

  get span(): Span {
    const { span, bytes } = this.request;
    return span.slice(this.#offset, bytes - this.#offset);
  }

  /** Exposes the whole message if that is cheap, and returns the RTS. */
  start(): Body {
    const { span, handle, bytes } = this.request;
    if (!this.#revocable) this.ref = this.budget.tryAcquire(span, false);
    return frameOf(this.#revocable ? REVOCABLE_RTS : RTS, handle, 0, bytes, fragmentOf(this.ref));
  }

  /** `send` has taken the place of the request, with a copy of its bytes. */
  revoke(send: Request): void {
    this.request = send;
    this.#stale = this.ref !== undefined;
  }

  /**
   * The program may close the pool or registration of a buffer that it has taken back. That must not end the whole
   * transport. It ends this connection only if the peer has yet to read the stale fragment.
   */
  override uses(mr: Mr): boolean {
    return !this.#stale && super.uses(mr);
  }

  /** Handles a CTS or a FIN. Returns what is wrong with it, if anything is. */
  onAnswer({ kind, bytes, receiveHandle }: Frame): string | undefined {
    const { budget } = this;
    const total = this.request.bytes;
    const start = this.#offset;
    const end = start + (this.ref?.bytes ?? 0);
    const fits = kind === FIN ? bytes >= start && bytes <= end : bytes === end && (end < total || this.#revocable);
    if (!fits) return 'an answer outside the fragment';

    this.awaitsAnswer = false;
    this.#receiveHandle = receiveHandle;
    this.#offset = this.#stale ? start : bytes;
    this.#stale = false;
    this.release(bytes - start);
    if (kind === FIN) this.finish(undefined);
    else if (this.#offset === total) {
      this.awaitsAnswer = true;
      this.#answer(ACK, undefined);
    } else {
      this.budget = this.context.budgets.matched;
      this.budget.claim(this);
    }
    budget.serve();
    return undefined;
  }

  grant(ref: MrRef): void {
    this.ref = ref;
    this.awaitsAnswer = true;
    this.#answer(FRAGMENT_KEY, undefined);
  }

  refuse(error: RdmaError): void {
    this.#answer(NAK, () => this.finish(error));
  }

  #answer(kind: number, onPosted: (() => void) | undefined): void {
    const frame = frameOf(kind, this.request.handle, this.#receiveHandle, this.#offset, fragmentOf(this.ref), onPosted);
    this.context.pending.addControl(frame);
  }
}

/** The receiver's half. */
export class ReceiveTransfer extends RdmaTransfer {
  /** Whether a CTS is unanswered. */
  #hasAsked = false;
  /** Where the latest fragment begins. */
  #fragmentOffset = 0;

  static start(context: TransferContext, receive: Request): void {
    new ReceiveTransfer(context, receive, READ).move(receive.key, receive.address, receive.exposedBytes);
  }

  /** Whether a frame can be the answer to our CTS. */
  awaits({ kind, sendHandle, bytes }: Frame): boolean {
    const { remoteHandle, revocable, bytes: total } = this.request;
    if (!this.#hasAsked || sendHandle !== remoteHandle) return false;
    if (kind === ACK) return bytes === this.offset && bytes === total;
    return bytes === this.offset || (revocable && bytes === this.#fragmentOffset);
  }

  /** Handles a FRAGMENT_KEY, an ACK or a NAK. Returns what is wrong with it, if anything is. */
  onAnswer({ kind, peer, bytes, key, address, exposedBytes }: Frame): string | undefined {
    this.#hasAsked = false;
    if (kind !== FRAGMENT_KEY) {
      const { remoteHandle, handle } = this.request;
      if (kind === ACK) this.context.pending.addControl(frameOf(FIN, remoteHandle, handle, bytes));
      this.finish(kind === ACK ? undefined : nakError(peer));
      return undefined;
    }
    if (exposedBytes === 0 || exposedBytes > this.request.bytes - bytes) return 'a fragment out of range';
    this.offset = bytes;
    this.#fragmentOffset = bytes;
    this.move(key, address, exposedBytes);
    return undefined;
  }

  protected onMoved(error: RdmaError | undefined): void {
    const { handle, remoteHandle, revocable, bytes } = this.request;
    const asks = error === undefined && (this.offset < bytes || revocable);
    this.#hasAsked = asks;
    this.context.pending.addControl(frameOf(asks ? CTS : FIN, remoteHandle, handle, this.offset));
    if (!asks) this.finish(error);
  }
}

function nakError(rank: number): RdmaError {
  const message = `Rank ${rank} could not register the buffer that it was sending. The error of its send says why.`;
  return new RdmaError('ERR_ABORTED', message, { rank });
}
