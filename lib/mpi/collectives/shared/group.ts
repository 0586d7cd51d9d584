// The members of a communicator that share memory, and the flags by which they keep in step.
//
// In each collective a rank publishes a header, and waits for everyone else's. A header names the collective, so nothing is
// matched, and it carries either the data or the places of the arrays. Work on large arrays then goes in steps. A rank
// counts those that it has finished in its header, and waits until the others have counted as far.
//
// A rank has two headers. Once it has seen everyone's header of one collective, they have all ended the collective before,
// so that one's header is free. After a failure it may not have seen them, and waits for their `Entered` instead.
//
// A rank touches a peer's arrays only between `enter` and `leave`, under the busy flag of transport/shm/ipc.ts. The epoch
// that it checks is the stamp of the peer's header, which a peer that gives up clears.
import { RdmaError } from '../../../base/errors.js';
import { DOUBLE_ZERO } from '../../../base/size.js';
import type { Span } from '../../../memory/span.js';
import type { Endpoint } from '../../core/endpoint.js';
import type { Engine } from '../../core/engine.js';
import { MAX_TAG, protocolError } from '../../core/envelope.js';
import { acquire, FrameBuffer, finishLoads } from '../../transport/frame-buffer.js';
import { type MappedPeer, type Mapping, NO_REGION, offsetInRegion } from '../../transport/transport.js';
import type { Thresholds } from '../algorithms/thresholds.js';
import type { Call } from '../call.js';
import { describeMismatch } from '../signature.js';
import { At, areaIn, Bytes, Flag, Header } from './areas.js';
import { Exchange, Outcome } from './exchange.js';

/** What a member tells the others when their communicator is made. */
export interface Seat {
  /** In the communicator, and in the world. */
  readonly rank: number;
  readonly worldRank: number;
  readonly area: number;
  readonly tenant: number;
}

/** Stands for the area of a peer whose memory has yet to come. It never has a header. */
const UNMAPPED = new FrameBuffer(0, new ArrayBuffer(Bytes.Payloads), 0, Bytes.Payloads);
const NO_TAG = -1;

export class Member {
  readonly rank: number;
  readonly tenant: number;
  readonly areaIndex: number;
  area: FrameBuffer = UNMAPPED;
  /** Set at the first collective, and never for this rank itself. */
  peer!: MappedPeer;

  // Of the collective under way.
  /** In words. This and the rest are set only once it is known not to be eager, or has failed. */
  header: number = At.FirstHeader;
  flags = 0;
  /** Whether its arrays can be mapped. */
  hasInput = false;
  hasOutput = false;
  /** Our addresses for the parts of them that we use, or 0. */
  input = DOUBLE_ZERO;
  output = DOUBLE_ZERO;

  constructor(
    readonly index: number,
    { rank, area, tenant }: Seat,
    readonly endpoint: Endpoint,
  ) {
    this.rank = rank;
    this.tenant = tenant;
    this.areaIndex = area;
  }

  /** The address of the chunk that it writes in a step, and that the others read in the next. */
  chunkOf(step: number): number {
    return this.area.address + Bytes.Pipeline + (step & 1) * Bytes.ChunkRoom;
  }

  numberAt(field: number): number {
    return this.area.numbers[(this.header + field) >> 1];
  }

  awaitStep(step: number, polls: number): boolean {
    const { words } = this.area;
    const at = this.header + Header.Step;
    for (let left = polls; left > 0; left--) if (acquire(words, at) >= step) return true;
    return false;
  }
}

function headerAt(which: number): number {
  return which === 0 ? At.FirstHeader : At.SecondHeader;
}

export class SharedGroup {
  readonly size: number;
  readonly self: Member;
  /** In the order of the ranks. */
  readonly members: readonly Member[];
  /** The others, from the next one on, so that the ranks do not all begin with the same peer. */
  readonly peers: readonly Member[];
  /** The member that the last wait stopped at. */
  awaited: Member;
  /** Whether peers may be reading our input, or writing our output. */
  lendsInput = false;
  lendsOutput = false;
  /** Whether our header of the collective under way is out. */
  isPublished = false;

  private readonly exchange: Exchange;
  /** Which of our headers was published last. */
  private lastHeader = 1;
  private tag = 0;
  /** How many of the peers the wait for a step has passed. */
  private passed = 0;
  private isConnected = false;
  /** Set from the end of an exchange until we next publish. Before the first, there is more to do too. */
  private sawAllHeaders = false;
  /** Those of our latest header, and of the one before. */
  private lastTag = NO_TAG;
  private earlierTag = NO_TAG;

  constructor(
    readonly engine: Engine,
    readonly mapping: Mapping,
    seats: readonly Seat[],
    thresholds: Thresholds,
  ) {
    const index = seats.findIndex(({ worldRank }) => worldRank === engine.rank);
    this.size = seats.length;
    this.members = seats.map((seat, place) => new Member(place, seat, engine.endpointOf(seat.worldRank)));
    this.self = this.members[index];
    this.self.area = areaIn(mapping.collectiveMemory, this.self.areaIndex);
    this.peers = [...this.members.slice(index + 1), ...this.members.slice(0, index)];
    this.awaited = this.peers[0];
    this.exchange = new Exchange(this.size, index, mapping.isCrowded, thresholds);
    this.exchange.setMember(index, this.self.tenant, this.self.area.address, 0);
  }

  /** Whether we have every peer's area, and they all have ours. */
  get isMappedWhole(): boolean {
    return this.isConnected && this.peers.every((peer) => this.isMapped(peer));
  }

  /** Whether no peer will read our area again, once we have closed. */
  get isUnread(): boolean {
    const hasClosed = (peer: Member): boolean =>
      this.isMapped(peer) && Atomics.load(peer.area.words, At.Tenant) !== peer.tenant;
    return this.lastTag === NO_TAG || this.peers.every(hasClosed);
  }

  /** Begins a collective, or a phase of one, and says whether a header is free. If not, `hasRoom` says when one is. */
  begin(tag: number): boolean {
    this.tag = tag;
    this.isPublished = false;
    this.lendsInput = false;
    this.lendsOutput = false;
    return this.sawAllHeaders || this.announceEntry();
  }

  hasRoom(): boolean {
    const { earlierTag } = this;
    for (const peer of earlierTag === NO_TAG ? [] : this.peers) {
      this.awaited = peer;
      if (!this.isMapped(peer)) return false;
      const entered = Atomics.load(peer.area.words, At.Entered);
      if (entered !== this.tag && ((entered - earlierTag - 1) & MAX_TAG) > MAX_TAG / 2) return false;
    }
    return true;
  }

  /** Says whether our header is eager. If not, the call's protocol adds to it, and ends with `lend`. */
  prepareHeader(call: Call, phase: number): boolean {
    const header = 1 - this.lastHeader;
    this.self.header = headerAt(header);
    return this.exchange.prepare(call, this.tag, phase, header);
  }

  /** Puts the places of the arrays in our header, as far as they are given and lie in the pool. */
  lend(flags: number, input: Span | undefined, output: Span | undefined): void {
    this.exchange.setFlags(flags);
    this.lendsInput = this.writePlace(input, Header.InputRegion, Header.InputOffset);
    this.lendsOutput = this.writePlace(output, Header.OutputRegion, Header.OutputOffset);
  }

  /** Gives Waiting, NotEager or Done. It throws if a peer is in a different collective. */
  exchangeHeaders(call: Call, polls: number): Outcome {
    const outcome = this.exchange.advance(call, polls);
    if (!this.isPublished) {
      this.isPublished = true;
      this.lastHeader = 1 - this.lastHeader;
      this.earlierTag = this.lastTag;
      this.lastTag = this.tag;
    }
    this.sawAllHeaders = outcome >= Outcome.NotEager;
    return outcome >= Outcome.NotEager ? outcome : this.afterSetback(outcome, call, polls);
  }

  /** Once all the headers are there, and not all are eager. An eager one counts as that of ordinary arrays. */
  readPlaces(): void {
    for (const member of this.members) {
      const { words } = member.area;
      member.header = headerAt(this.exchange.headerOf(member.index));
      member.flags = this.exchange.flagsOf(member.index);
      const hasPlaces = (member.flags & Flag.Eager) === 0;
      member.hasInput = hasPlaces && words[member.header + Header.InputRegion] !== NO_REGION;
      member.hasOutput = hasPlaces && words[member.header + Header.OutputRegion] !== NO_REGION;
      member.input = 0;
      member.output = 0;
    }
  }

  /** For `bytes` at `offset` in a peer's input. */
  mapInput(member: Member, offset: number, bytes: number): void {
    member.input = this.addressOf(member, Header.InputRegion, Header.InputOffset, offset, bytes);
  }

  mapOutput(member: Member, offset: number, bytes: number): void {
    member.output = this.addressOf(member, Header.OutputRegion, Header.OutputOffset, offset, bytes);
  }

  /** False if a peer whose arrays we have mapped has revoked them, or has failed. `leave` follows either way. */
  enter(): boolean {
    for (const member of this.peers) {
      if (member.input + member.output === 0) continue;
      this.awaited = member;
      if (!member.peer.enter() || acquire(member.area.words, member.header) !== ~this.tag) return false;
    }
    return true;
  }

  /** False if what we have read is void. A peer that revokes its input does not wait for its readers. */
  leave(): boolean {
    let isValid = true;
    finishLoads();
    for (const member of this.peers) {
      if (member.input + member.output === 0) continue;
      member.peer.leave();
      if (acquire(member.area.words, member.header) === ~this.tag) continue;
      this.awaited = member;
      isValid = false;
    }
    return isValid;
  }

  signal(step: number): void {
    const { self } = this;
    Atomics.store(self.area.words, self.header + Header.Step, step);
    this.wakePeers();
    this.passed = 0;
  }

  awaitStep(step: number, polls: number): boolean {
    const { peers } = this;
    for (; this.passed < peers.length; this.passed++) {
      this.awaited = peers[this.passed];
      if (!this.awaited.awaitStep(step, polls)) return false;
    }
    return true;
  }

  /** Takes back the header that we have published. A peer that has yet to use it then waits for our error. */
  revoke(): void {
    Atomics.store(this.self.area.words, this.self.header + Header.Stamp, 0);
  }

  /** After `revoke`. */
  whenPeersAreOut(then: () => void): void {
    const ranks = this.peers.map(({ endpoint }) => endpoint.rank);
    this.mapping.whenIdle(ranks, then);
  }

  mismatch({ signature }: Call, count: number, member: Member, theirCount: number): RdmaError {
    const ours = { rank: this.self.rank, signature, count };
    const theirs = { rank: member.rank, signature: member.numberAt(Header.Signature), count: theirCount };
    return new RdmaError('ERR_MISMATCH', describeMismatch(ours, theirs), { rank: member.endpoint.rank });
  }

  /** Ends the link to a peer whose header cannot be true, and returns why. */
  refuse({ endpoint }: Member): RdmaError {
    this.engine.failPeer(endpoint.rank, protocolError(endpoint.rank, 'a bad header of a collective'));
    return endpoint.error as RdmaError;
  }

  private announceEntry(): boolean {
    for (const member of this.isConnected ? [] : this.peers) {
      member.peer = this.mapping.peerOf(member.endpoint.rank);
      this.exchange.setMember(member.index, member.tenant, 0, member.peer.asleepFlag);
    }
    this.isConnected = true;
    // The peers may be waiting for just that.
    Atomics.store(this.self.area.words, At.Entered, this.tag);
    this.wakePeers();
    return this.hasRoom();
  }

  private afterSetback(outcome: Outcome, call: Call, polls: number): Outcome {
    const culprit = this.members[this.exchange.culprit];
    if (outcome === Outcome.Mismatch) {
      culprit.header = headerAt(this.exchange.headerOf(culprit.index));
      throw this.mismatch(call, call.count ?? call.block, culprit, culprit.numberAt(Header.Count));
    }
    if (outcome === Outcome.MustWake) this.wakePeers();
    else {
      this.awaited = culprit;
      if (culprit.area !== UNMAPPED || !this.isMapped(culprit)) return Outcome.Waiting;
    }
    return this.exchangeHeaders(call, polls);
  }

  /** Looks for a peer's area, if it has yet to come. */
  private isMapped(member: Member): boolean {
    const memory = member.area === UNMAPPED ? member.peer.collectiveMemory() : undefined;
    if (memory !== undefined) {
      member.area = areaIn(memory, member.areaIndex);
      this.exchange.setMember(member.index, member.tenant, member.area.address, member.peer.asleepFlag);
    }
    return member.area !== UNMAPPED;
  }

  private wakePeers(): void {
    const { peers } = this;
    for (let i = 0; i < peers.length; i++) peers[i].peer.wake();
  }

  private writePlace(span: Span | undefined, regionField: number, offsetField: number): boolean {
    const { area, header } = this.self;
    let region = span === undefined || span.bytes === 0 ? NO_REGION : 0;
    for (let i = 0; i < this.peers.length && region !== NO_REGION; i++) region = this.peers[i].peer.share(span as Span);
    area.words[header + regionField] = region;
    if (region !== NO_REGION) area.numbers[(header + offsetField) >> 1] = offsetInRegion(span as Span);
    return region !== NO_REGION;
  }

  private addressOf(member: Member, regionField: number, offsetField: number, offset: number, bytes: number): number {
    if (bytes === 0) return 0;
    const region = member.area.words[member.header + regionField];
    const address = member.peer.addressOf(region, member.numberAt(offsetField) + offset, bytes);
    if (address === 0) throw this.refuse(member);
    return address;
  }
}

/** How the data of some kinds of collective move within a group, unless it is eager. It serves one call at a time. */
export interface Protocol {
  /** Completes our header, if that is not eager. */
  offer(call: Call, hasDeadline: boolean): void;
  /** Once all the headers are there, it maps what it needs of the peers' arrays, and returns the number of steps. */
  plan(call: Call): number;
  /** Whether any rank stages data. They all have the same number of steps then, and wait for each other after each. */
  readonly isPipelined: boolean;
  work(call: Call, step: number): void;
}
