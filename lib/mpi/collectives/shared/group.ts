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
import { acquire, FrameBuffer, finishLoads, release } from '../../transport/frame-buffer.js';
import { type MappedPeer, type Mapping, NO_REGION, offsetInRegion } from '../../transport/transport.js';
import type { Call } from '../call.js';
import { describeMismatch } from '../signature.js';
import { At, areaIn, Bytes, Flag, Header } from './areas.js';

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
  /** In words. */
  header: number = At.SecondHeader;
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

  /** Where its eager data lies, in bytes from the start of its area. */
  get payload(): number {
    if ((this.flags & Flag.Inline) !== 0) return 4 * (this.header + Header.Inline);
    return this.header === At.FirstHeader ? Bytes.Payloads : Bytes.Payloads + Bytes.PayloadRoom;
  }

  /** The address of the chunk that it writes in a step, and that the others read in the next. */
  chunkOf(step: number): number {
    return this.area.address + Bytes.Pipeline + (step & 1) * Bytes.ChunkRoom;
  }

  numberAt(field: number): number {
    return this.area.numbers[(this.header + field) >> 1];
  }

  awaitHeader(stamp: number, phase: number, polls: number): boolean {
    const { words } = this.area;
    for (let left = polls; left > 0; left--) {
      if (acquire(words, At.FirstHeader) === stamp && this.takeHeader(At.FirstHeader, phase)) return true;
      if (acquire(words, At.SecondHeader) === stamp && this.takeHeader(At.SecondHeader, phase)) return true;
    }
    return false;
  }

  awaitStep(step: number, polls: number): boolean {
    const { words } = this.area;
    const at = this.header + Header.Step;
    for (let left = polls; left > 0; left--) if (acquire(words, at) >= step) return true;
    return false;
  }

  /** Says whether its area has just been found. */
  map(): boolean {
    const memory = this.area === UNMAPPED ? this.peer.collectiveMemory() : undefined;
    if (memory !== undefined) this.area = areaIn(memory, this.areaIndex);
    return memory !== undefined;
  }

  private takeHeader(header: number, phase: number): boolean {
    const { words } = this.area;
    if (acquire(words, header + Header.Phase) !== phase || words[header + Header.Tenant] !== this.tenant) return false;
    this.header = header;
    this.flags = words[header + Header.Flags];
    return true;
  }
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
  /** Whether all the headers so far are eager. */
  allEager = true;
  /** Whether peers may be reading our input, or writing our output. */
  lendsInput = false;
  lendsOutput = false;

  private freeHeader: number = At.FirstHeader;
  private stamp = 0;
  private phase = 0;
  /** How many of the peers the wait under way has passed. */
  private passed = 0;
  private isConnected = false;
  private sawAllHeaders = true;
  /** Those of our latest header, and of the one before. */
  private lastTag = NO_TAG;
  private earlierTag = NO_TAG;

  constructor(
    readonly engine: Engine,
    readonly mapping: Mapping,
    seats: readonly Seat[],
  ) {
    const index = seats.findIndex(({ worldRank }) => worldRank === engine.rank);
    this.size = seats.length;
    this.members = seats.map((seat, place) => new Member(place, seat, engine.endpointOf(seat.worldRank)));
    this.self = this.members[index];
    this.self.area = areaIn(mapping.collectiveMemory, this.self.areaIndex);
    this.peers = [...this.members.slice(index + 1), ...this.members.slice(0, index)];
    this.awaited = this.peers[0];
  }

  /** Whether no peer will read our area again, once we have closed. */
  get isUnread(): boolean {
    const hasClosed = (member: Member): boolean => {
      member.map();
      return member.area !== UNMAPPED && Atomics.load(member.area.words, At.Tenant) !== member.tenant;
    };
    return this.lastTag === NO_TAG || this.peers.every(hasClosed);
  }

  /** Begins a collective, or a phase of one, and says whether a header is free. If not, `hasRoom` says when one is. */
  enterCollective(tag: number, phase: number): boolean {
    const { words } = this.self.area;
    if (!this.isConnected) this.connect();
    this.stamp = ~tag;
    this.phase = phase;
    this.lendsInput = false;
    this.lendsOutput = false;
    release(words, At.Entered, tag);
    if (this.sawAllHeaders) return true;
    // The peers may be waiting for just that.
    Atomics.store(words, At.Entered, tag);
    this.wakePeers();
    return this.hasRoom();
  }

  hasRoom(): boolean {
    const { earlierTag } = this;
    for (const peer of earlierTag === NO_TAG ? [] : this.peers) {
      peer.map();
      const entered = Atomics.load(peer.area.words, At.Entered);
      const isPast = entered === ~this.stamp || ((entered - earlierTag - 1) & MAX_TAG) < MAX_TAG / 2;
      this.awaited = peer;
      if (!isPast || peer.area === UNMAPPED) return false;
    }
    return true;
  }

  /** Takes the free header. The protocol then fills in its part. */
  openHeader(): void {
    const { self } = this;
    self.header = this.freeHeader;
    self.flags = 0;
  }

  /** Makes the header eager, with `input` as its data if there is one. */
  stage(input: Span | undefined): boolean {
    const { self } = this;
    self.flags |= input !== undefined && input.bytes > Bytes.InlineRoom ? Flag.Eager : Flag.Eager | Flag.Inline;
    return input === undefined || self.area.write(self.payload, input);
  }

  /** Puts the places of the arrays in the header, as far as they are given and lie in the pool. */
  lend(input: Span | undefined, output: Span | undefined): void {
    this.lendsInput = this.writePlace(input, Header.InputRegion, Header.InputOffset);
    this.lendsOutput = this.writePlace(output, Header.OutputRegion, Header.OutputOffset);
  }

  publish({ signature, count, block }: Call): void {
    const { self } = this;
    const { words, numbers } = self.area;
    const { header } = self;
    words[header + Header.Tenant] = self.tenant;
    words[header + Header.Step] = 0;
    numbers[(header + Header.Signature) >> 1] = signature;
    numbers[(header + Header.Count) >> 1] = count ?? block;
    words[header + Header.Flags] = self.flags;
    // In this order, no mixture of the old stamp and the new phase is one that a peer waits for.
    release(words, header + Header.Phase, this.phase);
    Atomics.store(words, header + Header.Stamp, this.stamp);
    this.wakePeers();
    this.freeHeader = At.FirstHeader + At.SecondHeader - header;
    this.earlierTag = this.lastTag;
    this.lastTag = ~this.stamp;
    this.sawAllHeaders = false;
    this.allEager = (self.flags & Flag.Eager) !== 0;
    this.passed = 0;
  }

  /** It throws if a peer is in a different collective. */
  awaitHeaders(call: Call, polls: number): boolean {
    const { peers, stamp, phase } = this;
    for (let { passed } = this; passed < peers.length; passed++) {
      const peer = peers[passed];
      if (!peer.awaitHeader(stamp, phase, polls) && !(peer.map() && peer.awaitHeader(stamp, phase, 1))) {
        this.passed = passed;
        this.awaited = peer;
        return false;
      }
      const count = peer.numberAt(Header.Count);
      if (peer.numberAt(Header.Signature) !== call.signature || count !== (call.count ?? count)) {
        throw this.mismatch(call, call.count ?? call.block, peer, count);
      }
      if ((peer.flags & Flag.Eager) === 0) this.allEager = false;
    }
    this.sawAllHeaders = true;
    return true;
  }

  /** Once all the headers are there, and not all are eager. An eager one counts as that of ordinary arrays. */
  readPlaces(): void {
    for (const member of this.members) {
      const { words } = member.area;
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
      if (!member.peer.enter() || acquire(member.area.words, member.header) !== this.stamp) return false;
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
      if (acquire(member.area.words, member.header) === this.stamp) continue;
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

  private connect(): void {
    for (const member of this.peers) member.peer = this.mapping.peerOf(member.endpoint.rank);
    this.isConnected = true;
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

/** How the data of some kinds of collective move within a group. It serves one call at a time. */
export interface Protocol {
  /** Fills in our header. */
  offer(call: Call, hasDeadline: boolean): void;
  /** Does all the work, if all the headers are eager. */
  finishEagerly(call: Call): void;
  /** Otherwise, this maps what it needs of the peers' arrays, and returns the number of steps. */
  plan(call: Call): number;
  /** Whether any rank stages data. They all have the same number of steps then, and wait for each other after each. */
  readonly isPipelined: boolean;
  work(call: Call, step: number): void;
}
