// Broadcast, gather, scatter, allgather and alltoall in shared memory. Each is a set of blocks that go from one rank to
// another, and both ends see from the headers how:
//
//   The arrays                  Who copies
//   Both in pools               The receiver. But a gather's senders do, and a broadcast's root takes an even share.
//   Only the sender's           The receiver.
//   Only the receiver's         The sender.
//   Neither                     The sender into its pipeline, a piece in each step, and the receiver out of it in the next.
//
// In each step a rank deals with a piece of its input before the same piece of its output, so an alltoall can be in place.
import { copyAt } from '../../../base/copy.js';
import { DOUBLE_ZERO, KiB } from '../../../base/size.js';
import { EMPTY_SPAN, type Span } from '../../../memory/span.js';
import { isCount } from '../../core/envelope.js';
import type { Thresholds } from '../algorithms/thresholds.js';
import { type Call, Kind, type Starts } from '../call.js';
import { Bytes, FLAG_BITS, Flag, Header } from './areas.js';
import type { Member, Protocol, SharedGroup } from './group.js';
import { chunkBytesOf, laneBytesOf } from './pipeline.js';

/** Whether each receiver gets a block of the input, and not all of it. */
function sendsBlocks(kind: Kind): boolean {
  return kind === Kind.Scatter || kind === Kind.Alltoall;
}

function receivesBlocks(kind: Kind): boolean {
  return kind !== Kind.Broadcast && kind !== Kind.Scatter;
}

/** To any other rank. */
function sends({ kind, root }: Call, index: number): boolean {
  return kind === Kind.Broadcast || kind === Kind.Scatter ? index === root : kind !== Kind.Gather || index !== root;
}

function receives({ kind, root }: Call, index: number): boolean {
  return kind === Kind.Gather ? index === root : (kind !== Kind.Broadcast && kind !== Kind.Scatter) || index !== root;
}

/** An alltoall in place whose blocks change places needs a copy of all of its input. */
function inputOf({ kind, input, output, inputStarts, outputStarts }: Call): Span {
  if (kind !== Kind.Alltoall || inputStarts === undefined || !input.overlaps(output)) return input;
  return inputStarts.every((start, index) => start === (outputStarts as Starts)[index]) ? input : input.clone();
}

/** Copies the part of `bytes` that falls in a piece. */
function copyPiece(target: number, source: number, bytes: number, offset: number, piece: number): void {
  if (offset < bytes) copyAt(target + offset, source + offset, Math.min(piece, bytes - offset));
}

/** What this rank does about the two blocks that it exchanges with one peer, in bytes. */
class Pairing {
  /** Where they lie in our input and output. */
  sentAt = DOUBLE_ZERO;
  receivedAt = DOUBLE_ZERO;
  /** What we copy of them: to or from the peer's array if that is mapped, and otherwise through the pipeline. */
  sent = DOUBLE_ZERO;
  received = DOUBLE_ZERO;
}

export class Movement implements Protocol {
  isPipelined = false;
  /** The call's input, or a copy of it. */
  private input: Span = EMPTY_SPAN;
  private piece = 0;
  private readonly pairings: Pairing[];
  private readonly longestEager: number;

  constructor(
    readonly group: SharedGroup,
    readonly thresholds: Thresholds,
  ) {
    this.pairings = group.members.map(() => new Pairing());
    this.longestEager = Math.max(thresholds.eagerPool, thresholds.eagerOrdinary, Bytes.InlineRoom);
  }

  offer(call: Call, hasDeadline: boolean): void {
    const { index } = this.group.self;
    const { kind, output } = call;
    const input = inputOf(call);
    const isInPlace = kind === Kind.Alltoall && input.overlaps(output);
    const isUneven = call.count === undefined && (call.inputStarts ?? call.outputStarts) !== undefined;
    const longest = sendsBlocks(kind) ? this.longestBlockOf(call) : input.bytes;
    this.input = input;
    if (isUneven) this.writeStarts(call);
    this.group.lend(
      (isUneven ? Flag.Uneven : 0) | (Math.ceil(longest / KiB) << FLAG_BITS),
      sends(call, index) && !isInPlace ? input : undefined,
      receives(call, index) && !isInPlace && !hasDeadline ? output : undefined,
    );
  }

  plan(call: Call): number {
    const { group, thresholds } = this;
    const { members, self, size } = group;
    if ((self.flags & Flag.Eager) !== 0) this.input = call.input;
    let longest = 0;
    let stagers = 0;
    let fetchers = 0;
    let both = 0;
    for (const member of members) {
      const own = (member.flags & Flag.Eager) === 0 ? (member.flags >> FLAG_BITS) * KiB : this.longestEager;
      const stages = sends(call, member.index) && !member.hasInput && own > 0;
      const fetches = receives(call, member.index) && !member.hasOutput;
      longest = Math.max(longest, own);
      stagers += Number(stages);
      fetchers += Number(fetches);
      both += Number(stages && fetches);
    }
    this.isPipelined = stagers * fetchers > both;
    const chunk = this.isPipelined ? chunkBytesOf(thresholds, longest) : thresholds.slice;
    this.piece = this.isPipelined && !sendsBlocks(call.kind) ? chunk : laneBytesOf(chunk, size);
    let isTouched = false;
    for (const peer of group.peers) {
      const pairing = this.pairings[peer.index];
      pairing.sent = 0;
      pairing.received = 0;
      if (sends(call, self.index) && receives(call, peer.index)) isTouched = this.planSend(call, peer) || isTouched;
      if (sends(call, peer.index) && receives(call, self.index)) isTouched = this.planReceive(call, peer) || isTouched;
      longest = Math.max(longest, pairing.received);
    }
    if (!isTouched) {
      group.lendsInput = false;
      group.lendsOutput = false;
    }
    return Math.max(1, Math.ceil(longest / this.piece)) + Number(this.isPipelined);
  }

  work(call: Call, step: number): void {
    const { piece, pairings } = this;
    const { peers, self } = this.group;
    const input = this.input.locate();
    const output = call.output.locate();
    const offset = step * piece;
    const inLanes = sendsBlocks(call.kind);
    let isStaged = false;
    for (const peer of peers) {
      const { sentAt, sent } = pairings[peer.index];
      if (peer.output !== 0) copyPiece(peer.output, input + sentAt, sent, offset, piece);
      else if (offset < sent && (inLanes || !isStaged)) {
        const lane = self.chunkOf(step) + (inLanes ? peer.index * piece : 0);
        copyPiece(lane - offset, input + sentAt, sent, offset, piece);
        isStaged = true;
      }
    }
    if (this.keepsBlock(call)) {
      const target = output + this.receivedAt(call, self);
      const source = input + this.sentAt(call, self);
      if (target !== source) copyPiece(target, source, this.sentTo(call, self), offset, piece);
    }
    for (const peer of peers) {
      const { receivedAt, received } = pairings[peer.index];
      if (peer.input !== 0) copyPiece(output + receivedAt, peer.input, received, offset, piece);
      else if (step > 0 && this.isPipelined) {
        const lane = peer.chunkOf(step - 1) + (inLanes ? self.index * piece : 0);
        copyPiece(output + receivedAt, lane - (offset - piece), received, offset - piece, piece);
      }
    }
  }

  /** So that the caller's array is not kept from the collector. */
  forget(): void {
    this.input = EMPTY_SPAN;
  }

  // The blocks that we exchange with a member, in bytes.

  private sentAt(call: Call, { index }: Member): number {
    return sendsBlocks(call.kind) ? call.inputStart(index) * call.type.bytes : 0;
  }

  private sentTo(call: Call, { index }: Member): number {
    if (!sendsBlocks(call.kind)) return call.input.bytes;
    return (call.inputStart(index + 1) - call.inputStart(index)) * call.type.bytes;
  }

  private receivedAt(call: Call, { index }: Member): number {
    return receivesBlocks(call.kind) ? call.outputStart(index) * call.type.bytes : 0;
  }

  /** It throws if the peer sends another number. */
  private receivedFrom(call: Call, peer: Member): number {
    const { kind, type } = call;
    const bytes = receivesBlocks(kind)
      ? (call.outputStart(peer.index + 1) - call.outputStart(peer.index)) * type.bytes
      : call.output.bytes;
    if (call.count === undefined) this.requireAgreement(call, bytes, peer, Header.InputStarts);
    return bytes;
  }

  private placeInInputOf(call: Call, peer: Member): number {
    return sendsBlocks(call.kind) ? this.startAt(peer, Header.InputStarts, 0) * call.type.bytes : 0;
  }

  private placeInOutputOf(call: Call, peer: Member): number {
    if (call.count !== undefined) return this.receivedAt(call, this.group.self);
    return receivesBlocks(call.kind) ? this.startAt(peer, Header.OutputStarts, 0) * call.type.bytes : 0;
  }

  /** Where our block, or the one `after` it, begins in one of a peer's arrays. */
  private startAt(peer: Member, field: number, after: number): number {
    const block = this.group.self.index + after;
    const isUneven = (peer.flags & Flag.Uneven) !== 0;
    const start = isUneven ? peer.numberAt(field + 2 * block) : block * peer.numberAt(Header.Count);
    if (!isCount(start)) throw this.group.refuse(peer);
    return start;
  }

  private requireAgreement(call: Call, bytes: number, peer: Member, field: number): void {
    const theirs = this.startAt(peer, field, 1) - this.startAt(peer, field, 0);
    if (theirs * call.type.bytes !== bytes) throw this.group.mismatch(call, bytes / call.type.bytes, peer, theirs);
  }

  private keepsBlock({ kind, root }: Call): boolean {
    return kind === Kind.Gather || kind === Kind.Scatter ? this.group.self.index === root : kind !== Kind.Broadcast;
  }

  private longestBlockOf(call: Call): number {
    if (call.inputStarts === undefined) return call.input.bytes / this.group.size;
    return this.group.members.reduce((longest, member) => Math.max(longest, this.sentTo(call, member)), 0);
  }

  private writeStarts({ inputStarts, outputStarts }: Call): void {
    const { self } = this.group;
    const { numbers } = self.area;
    if (inputStarts !== undefined) numbers.set(inputStarts, (self.header + Header.InputStarts) >> 1);
    if (outputStarts !== undefined) numbers.set(outputStarts, (self.header + Header.OutputStarts) >> 1);
  }

  /** How much of a block its receiver copies, from its start. */
  private pulled({ kind }: Call, sender: Member, receiver: Member, bytes: number): number {
    if (!sender.hasInput || !receiver.hasOutput) return receiver.hasOutput ? 0 : bytes;
    if (kind === Kind.Broadcast) return bytes - 64 * Math.floor(bytes / this.group.size / 64);
    return kind === Kind.Gather ? 0 : bytes;
  }

  // These two say whether the peer touches our arrays.

  private planSend(call: Call, peer: Member): boolean {
    const { self } = this.group;
    const pairing = this.pairings[peer.index];
    const bytes = this.sentTo(call, peer);
    if (call.count === undefined) this.requireAgreement(call, bytes, peer, Header.OutputStarts);
    const pulled = self.hasInput ? this.pulled(call, self, peer, bytes) : 0;
    pairing.sentAt = this.sentAt(call, peer) + pulled;
    pairing.sent = bytes - pulled;
    if (peer.hasOutput) this.group.mapOutput(peer, this.placeInOutputOf(call, peer) + pulled, bytes - pulled);
    return pulled > 0;
  }

  private planReceive(call: Call, peer: Member): boolean {
    const pairing = this.pairings[peer.index];
    const bytes = this.receivedFrom(call, peer);
    const pulled = this.pulled(call, peer, this.group.self, bytes);
    pairing.receivedAt = this.receivedAt(call, peer);
    pairing.received = pulled;
    if (peer.hasInput) this.group.mapInput(peer, this.placeInInputOf(call, peer), pulled);
    return pulled < bytes;
  }
}
