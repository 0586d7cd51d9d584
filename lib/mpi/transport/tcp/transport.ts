// The transport over TCP: one connection to each peer, which either of the two opens on first use.
//
// A rank's business card has its port, its addresses and a random token, from which the key of the handshake is made. If
// two ranks call each other at once, the lower one's call wins. The kernels keep each connection alive, so a rank that
// computes gives signs of life, even on a connection that it has yet to accept.
import { createHmac, randomBytes } from 'node:crypto';
import { isIP } from 'node:net';
import { core } from '../../../base/core-addon.js';
import { RdmaError, toRdmaError } from '../../../base/errors.js';
import { now, Watcher } from '../../../base/event-loop.js';
import type { Subnet } from '../../../base/subnet.js';
import { trace } from '../../../base/trace.js';
import {
  addressesToOffer,
  addressesToTry,
  LOOPBACK,
  listenEverywhere,
  MAX_OFFERED,
  type OwnAddress,
  ownAddresses,
} from '../../../tcp/addresses.js';
import { Acceptor, type Caller, Dialer, Verdict } from '../../../tcp/handshake.js';
import { Poller, type Socket } from '../../../tcp/socket.js';
import { ANY, protocolError } from '../../core/envelope.js';
import { shortageOf } from '../../core/shortages.js';
import type { Transport, TransportSettings } from '../transport.js';
import { TcpConnection } from './connection.js';

const KEEPALIVE_MS = 1000;
/** That takes about 6 s. */
const RETRANSMITS_TO_WARN = 5;
/** A sleeper takes longer to wake than a small message takes to cross a fast network. */
const SPIN_MS = 2;
const CROWDED_SPIN_MS = 0.1;
/** Other ranks may share our processor where the launcher cannot tell, as in containers. */
const POLLS_BEFORE_YIELDING = 256;

/** So few connections are simply read, which spares a message the call that would first ask whether it has come. */
const MAX_READ_IN_TURN = 2;
/** Callers are then looked for in one of so many polls. */
const POLLS_PER_CALLER = 64;
/** After so many with no sleep, the poller stops watching those connections, which spares the kernel a step for each message. */
const MESSAGES_TO_UNWATCH = 32;

export interface TcpSettings extends TransportSettings {
  readonly subnet: Subnet | undefined;
  readonly failureTimeoutMs: number;
  /** Whether the host has more ranks than processors. */
  readonly isCrowded: boolean;
  /** What the ranks know besides their cards, which may have crossed the network in the clear. */
  readonly secret: string;
  /** Whether a peer is in our network namespace, and whether all are that will call. */
  isOnLoopback(peer: number): boolean;
  readonly areAllOnLoopback: boolean;
}

interface Card {
  readonly port: number;
  readonly token: string;
  /** It listens on its one address alone. */
  readonly isBound: boolean;
  readonly addresses: readonly string[];
}

export function formatCard({ port, token, isBound, addresses }: Card): string {
  return ['tcp1', port, token, isBound ? 'bound' : 'any', ...addresses].join(',');
}

export function parseCard(text: string): Card | undefined {
  const [, port, token, listens, rest = ''] = /^tcp1,([1-9]\d{0,4}),([0-9a-f]{32}),(bound|any)(,.*)?$/.exec(text) ?? [];
  const addresses = rest.split(',').slice(1);
  const isValid = Number(port) < 2 ** 16 && addresses.length <= MAX_OFFERED && addresses.every((each) => isIP(each));
  return isValid ? { port: Number(port), token, isBound: listens === 'bound', addresses } : undefined;
}

/** A peer that we have dealt with. */
interface Peer {
  readonly connection: TcpConnection;
  hasDialed: boolean;
  /** From when its card has come until the connection is open. */
  dialer: Dialer | undefined;
  heardAt: number;
}

export class TcpTransport implements Transport {
  readonly card: string;
  readonly spinMs: number;
  readonly pollsPerTick: number = 1;
  readonly pollsPerCall: number;

  readonly #settings: TcpSettings;
  readonly #own: readonly OwnAddress[];
  readonly #poller: Poller;
  readonly #acceptor: Acceptor;
  readonly #peers = new Map<number, Peer>();
  #watcher: Watcher | undefined = undefined;
  /** Hosts are mostly alike, so the place in their lists that has worked last is tried first. */
  #goodIndex = 0;
  #hasWarned = false;
  #quietPolls = 0;
  #pollsUntilAll = 0;
  #messagesInTurn = 0;
  /** Replaced and never changed, since a poll may be walking it. */
  #open: readonly TcpConnection[] = [];

  constructor(settings: TcpSettings) {
    const { subnet, areAllOnLoopback, isCrowded, callbacks } = settings;
    this.#settings = settings;
    this.spinMs = isCrowded ? CROWDED_SPIN_MS : SPIN_MS;
    this.pollsPerCall = isCrowded ? 1 : 256;
    this.#own = ownAddresses();
    const isBound = subnet !== undefined || areAllOnLoopback;
    const addresses = isBound && subnet === undefined ? [LOOPBACK] : addressesToOffer(this.#own, subnet);
    const token = randomBytes(16).toString('hex');
    const poller = new Poller(settings.failureTimeoutMs, KEEPALIVE_MS);
    this.#poller = poller;
    try {
      const listener = isBound ? poller.listen({ host: addresses[0], port: 0 }) : listenEverywhere(poller, 0);
      this.#acceptor = new Acceptor(listener, this.#keyOf(token), {
        judge: (caller) => this.#judge(caller),
        onAccepted: (rank, socket) => this.#onOpen(rank, socket),
        onShortage: (cause, retry) => callbacks.onShortage(shortageOf(settings.rank, cause, ANY, 'in', retry)),
      });
    } catch (thrown) {
      poller.close();
      throw thrown;
    }
    this.card = formatCard({ port: this.#acceptor.port, token, isBound, addresses });
  }

  /** Once the engine has its transports. A quicker peer's call waits until then. */
  listen(): void {
    this.#watcher = new Watcher(this.#poller.fd, () => {
      this.#pollsUntilAll = 0;
      this.#settings.callbacks.wake();
    });
  }

  connectionTo(rank: number): TcpConnection {
    return this.#peerOf(rank).connection;
  }

  poll(hasNews: boolean): boolean {
    const news = this.#readsInTurn() ? this.#pollInTurn() : this.#pollReady();
    if (news || hasNews) this.#quietPolls = 0;
    else if (this.#settings.isCrowded || ++this.#quietPolls === POLLS_BEFORE_YIELDING) {
      this.#quietPolls = 0;
      core().yieldProcessor();
    }
    return news;
  }

  /** Reads and writes that fail would keep taking a socket's lock from the kernel, while it moves a large message. */
  #readsInTurn(): boolean {
    const open = this.#open;
    if (open.length > MAX_READ_IN_TURN) return false;
    for (let i = 0; i < open.length; i++) if (open[i].watchesRoom) return false;
    return true;
  }

  #pollInTurn(): boolean {
    const open = this.#open;
    let news = false;
    for (let i = 0; i < open.length; i++) news = open[i].poll() || news;
    if (news && ++this.#messagesInTurn === MESSAGES_TO_UNWATCH)
      for (const { socket } of open) socket?.watch(false, false);
    if (--this.#pollsUntilAll > 0) return news;
    this.#pollsUntilAll = POLLS_PER_CALLER;
    return this.#poller.poll() || news;
  }

  #pollReady(): boolean {
    this.#watchAll();
    return this.#poller.poll();
  }

  #watchAll(): void {
    const wereUnwatched = this.#messagesInTurn >= MESSAGES_TO_UNWATCH;
    if (wereUnwatched) for (const { socket, watchesRoom } of this.#open) socket?.watch(true, watchesRoom);
    this.#messagesInTurn = 0;
  }

  /** The poller's descriptor stays readable for as long as a socket is ready. */
  sleep(): void {
    this.#watchAll();
  }

  /** The keepalives of a connection are the probes, so it takes one. */
  probe(rank: number, mayConnect: boolean): boolean {
    if (!mayConnect && !this.#peers.has(rank)) return false;
    const peer = this.#peerOf(rank);
    peer.connection.open();
    return peer.connection.socket !== undefined || (peer.dialer !== undefined && peer.dialer.shortage === undefined);
  }

  lastHeard(rank: number): number {
    const peer = this.#peerOf(rank);
    const { socket } = peer.connection;
    if ((socket ?? peer.dialer)?.hasHeard()) {
      peer.heardAt = now();
      if (!this.#hasWarned && socket !== undefined && socket.retransmits >= RETRANSMITS_TO_WARN) this.#warnOfLoss(rank);
    }
    return peer.heardAt;
  }

  /** It is no failure, since an older kernel may also drop the data for a rank that computes. */
  #warnOfLoss(rank: number): void {
    this.#hasWarned = true;
    process.stderr.write(
      `rdma-prereg: rank ${rank}'s host answers, but rank ${this.#settings.rank}'s data does not reach it. The network may ` +
        "be losing packets one way, or dropping large ones: check the interfaces' MTU, or set the sysctl net.ipv4.tcp_mtu_probing to 1.\n",
    );
  }

  explainSilence(rank: number): RdmaError | undefined {
    const dialer = this.#peers.get(rank)?.dialer;
    return dialer && unreachableError(rank, `it was tried at ${dialer.describe()}`);
  }

  disconnect(rank: number, _error: RdmaError, quiet: () => void): void {
    this.#close(rank, false);
    quiet();
  }

  close(_error: RdmaError, orderly: boolean, quiet: () => void): void {
    for (const rank of this.#peers.keys()) this.#close(rank, orderly);
    this.#watcher?.close();
    this.#acceptor.close();
    this.#poller.close();
    quiet();
  }

  #close(rank: number, orderly: boolean): void {
    const peer = this.#peers.get(rank);
    peer?.dialer?.stop();
    peer?.connection.close(orderly);
    if (this.#peers.delete(rank)) this.#open = this.#open.filter((connection) => connection.peer !== rank);
  }

  #peerOf(rank: number): Peer {
    let peer = this.#peers.get(rank);
    if (peer === undefined) {
      const connection = new TcpConnection(rank, this.#settings, () => this.#lookUp(rank));
      peer = { connection, hasDialed: false, dialer: undefined, heardAt: Number.NEGATIVE_INFINITY };
      this.#peers.set(rank, peer);
    }
    return peer;
  }

  #keyOf(token: string): Buffer {
    return createHmac('sha256', this.#settings.secret).update(`transport ${token}`).digest();
  }

  // Opening.

  #lookUp(rank: number): void {
    const { callbacks } = this.#settings;
    const peer = this.#peers.get(rank);
    if (peer === undefined || peer.hasDialed) return;
    peer.hasDialed = true;
    this.#settings.fetchCard(rank, (text) => {
      if (!this.#peers.has(rank) || peer.connection.socket !== undefined) return;
      const card = typeof text === 'string' ? parseCard(text) : text;
      if (card === undefined) callbacks.failPeer(rank, protocolError(rank, 'a TCP address of another version'));
      else if (card instanceof RdmaError) callbacks.failPeer(rank, card);
      else this.#dial(rank, peer, card);
    });
  }

  #dial(rank: number, peer: Peer, { port, token, isBound, addresses }: Card): void {
    const settings = this.#settings;
    const fail = (error: RdmaError): void => settings.callbacks.failPeer(rank, error);
    const onLoopback = isBound ? addresses : [LOOPBACK];
    const hosts = settings.isOnLoopback(rank) ? [...onLoopback] : addressesToTry(addresses, this.#own);
    if (hosts.length === 0) {
      fail(unreachableError(rank, 'its host has no address but loopback'));
      return;
    }
    const order = [...hosts.keys()].sort((a, b) => Number(b === this.#goodIndex) - Number(a === this.#goodIndex));
    const targets = order.map((index) => ({ host: hosts[index], port }));
    const dialer: Dialer = new Dialer(this.#poller, targets, this.#keyOf(token), settings, settings.timeoutMs, {
      onOpen: (socket, index) => {
        trace('rank %d: TCP connection to rank %d at %s', settings.rank, rank, targets[index].host);
        if (hosts.length > 1) this.#goodIndex = order[index];
        this.#onOpen(rank, socket);
      },
      onFailed: (verdict) =>
        fail(verdict === undefined ? (this.explainSilence(rank) as RdmaError) : refusedError(rank)),
      onShortage: () => {
        this.#acceptor.evict();
        const retry = (): void => dialer.advance();
        settings.callbacks.onShortage(shortageOf(settings.rank, dialer.shortage as RdmaError, rank, 'out', retry));
      },
    });
    peer.dialer = dialer;
    dialer.advance();
  }

  #judge({ rank, size }: Caller): Verdict {
    const own = this.#settings;
    if (size !== own.size) return Verdict.OtherSize;
    if (rank >= size || rank === own.rank || own.callbacks.endpointOf(rank).error !== undefined) return Verdict.Refused;
    const { connection, dialer } = this.#peerOf(rank);
    const hasOther = connection.socket !== undefined || (own.rank < rank && dialer?.awaitsAnswer === true);
    return hasOther ? Verdict.Crossed : Verdict.Accepted;
  }

  #onOpen(rank: number, socket: Socket): void {
    const peer = this.#peerOf(rank);
    peer.dialer?.stop();
    peer.dialer = undefined;
    peer.heardAt = now();
    this.#open = [...this.#open, peer.connection];
    try {
      peer.connection.attach(socket);
    } catch (thrown) {
      socket.close('reset');
      this.#settings.callbacks.failPeer(rank, toRdmaError(thrown));
    }
    this.#settings.callbacks.wake();
  }
}

function unreachableError(rank: number, findings: string): RdmaError {
  return new RdmaError(
    'ERR_RANK_FAILED',
    `Rank ${rank} cannot be reached over TCP: ${findings}. It has died, or else a firewall or a route is in the way. ` +
      'PREREG_SUBNET chooses the network.',
    { rank },
  );
}

function refusedError(rank: number): RdmaError {
  return new RdmaError('ERR_RANK_FAILED', `Rank ${rank} has dropped its link to us. Its output may say why.`, { rank });
}
