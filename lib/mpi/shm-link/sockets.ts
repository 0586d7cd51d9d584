import { timingSafeEqual } from 'node:crypto';
import { fstatSync } from 'node:fs';
import { type ControlSockets, core } from '../../base/core-addon.js';
import { native, RdmaError, toRdmaError } from '../../base/errors.js';
import { protocolError } from '../errors.js';
import { Board } from './board.js';
import type { Card } from './card.js';
import { endedError } from './errors.js';
import type { Inbound } from './inbound.js';
import { Neighbour } from './neighbour.js';
import { BOARD_REGION, helloNote, NOTE_BYTES, type Note, parseNote } from './notes.js';
import type { Outbound } from './outbound.js';
import { SEGMENT_BYTES, Segment } from './segment.js';
import { SharedMemory } from './shared-memory.js';

/** A neighbour with its two channels. */
export class Peer extends Neighbour {
  inbound: Inbound | undefined = undefined;
  outbound: Outbound | undefined = undefined;
}

/** The sockets by which neighbours hand each other descriptors, and learn of each other's end. */
export class Sockets {
  readonly switchboard: ControlSockets;
  /** Peers that have ended or must be, with the error if it is known. Notes may be read in the middle of a frame. */
  readonly ending = new Map<Peer, RdmaError | undefined>();
  readonly #own: Card;
  readonly #peers: ReadonlyMap<number, Peer>;
  readonly #onChannel: (peer: Peer, segment: Segment) => void;
  readonly #peerOfLine = new Map<number, Peer>();
  readonly #note = Buffer.alloc(NOTE_BYTES + 1);

  constructor(own: Card, peers: ReadonlyMap<number, Peer>, onChannel: (peer: Peer, segment: Segment) => void) {
    this.#own = own;
    this.#peers = peers;
    this.#onChannel = onChannel;
    this.switchboard = native(() => new (core().ControlSockets)(own.name));
  }

  /** Makes the memory of a channel to the peer, and hands it over. */
  call(peer: Peer): Segment {
    const { card, rank, home } = peer;
    const segment = new Segment();
    try {
      const line = this.switchboard.connect(card.name, card.pid);
      this.#addLine(peer, line);
      if (!this.switchboard.send(line, helloNote(home.rank, card), segment.memory.fd)) throw endedError(rank, false);
    } catch (thrown) {
      segment.memory.close();
      throw thrown;
    }
    segment.memory.closeDescriptor();
    return segment;
  }

  readNotes(): void {
    for (const line of this.switchboard.ready()) while (this.#readNote(line));
  }

  hangUp({ lines }: Peer): void {
    for (const line of lines.splice(0)) this.switchboard.disconnect(line);
  }

  #addLine(peer: Peer, line: number): void {
    peer.lines.push(line);
    this.#peerOfLine.set(line, peer);
  }

  /** Says whether there may be more. */
  #readNote(line: number): boolean {
    const bytes = this.switchboard.receive(line, this.#note);
    if (bytes < 0) return false;
    const note = bytes === 0 ? undefined : parseNote(this.#note.subarray(0, bytes));
    const peer = this.#peerOfLine.get(line) ?? this.#admit(line, note);
    if (peer === undefined || bytes === 0) {
      this.switchboard.disconnect(line);
      if (peer !== undefined) peer.gone = true;
      if (peer !== undefined && !this.ending.has(peer)) this.ending.set(peer, undefined);
      return false;
    }
    try {
      if (peer.error === undefined) this.#take(peer, note);
    } catch (thrown) {
      const { code, message, errno, verb } = toRdmaError(thrown);
      this.ending.set(peer, new RdmaError(code, message, { errno, verb, rank: peer.rank }));
    }
    return true;
  }

  /** A caller gets nothing until it has shown the token. */
  #admit(line: number, note: Note | undefined): Peer | undefined {
    if (note?.kind !== 'hello' || !timingSafeEqual(note.token, this.#own.token)) return undefined;
    const peer = this.#peers.get(note.rank);
    if (peer === undefined || peer.error !== undefined || peer.inbound !== undefined) return undefined;
    this.#addLine(peer, line);
    return peer;
  }

  #take(peer: Peer, note: Note | undefined): void {
    if (note?.kind === 'bell') return;
    const fd = this.switchboard.receivedFd();
    if (note === undefined) throw protocolError(peer.rank, 'a bad note');
    if (fd < 0) throw new RdmaError('ERR_SYSTEM', `A descriptor from rank ${peer.rank} was lost. Raise \`ulimit -n\`.`);
    const least = note.kind === 'hello' ? SEGMENT_BYTES : note.bytes;
    if (fstatSync(fd).size < least) throw protocolError(peer.rank, 'less memory than its note says');
    if (note.kind === 'hello' && peer.inbound === undefined) this.#onChannel(peer, new Segment(fd));
    else if (note.kind === 'hello' || peer.regions.has(note.region)) throw protocolError(peer.rank, 'a note twice');
    else if (note.region === BOARD_REGION) peer.board ??= new Board(this.#peers.size + 1, fd);
    else peer.regions.set(note.region, new SharedMemory(note.bytes, fd));
  }
}
