// For jobs with no PMI: the ranks meet at rank 0, whose host and port they have from PREREG_RENDEZVOUS.
//
// Each rank calls until rank 0 answers, and the two prove to each other that they have PREREG_TOKEN. They then exchange
// lines of JSON. In a round every rank sends a text, and gets those of all, so no later fetch depends on rank 0. The port
// closes after the first round. The connections stay, for the barrier at the end and for an abort.
import { createHmac } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { readFileSync, writeSync } from 'node:fs';
import { isIP } from 'node:net';
import { constants, hostname } from 'node:os';
import { closedError, RdmaError, toRdmaError } from '../../base/errors.js';
import { delay, now, Timer, Watcher } from '../../base/event-loop.js';
import { KiB } from '../../base/size.js';
import { LATE, within } from '../../base/within.js';
import { LOOPBACK, listenEverywhere } from '../../tcp/addresses.js';
import { Acceptor, type Caller, Dialer, Verdict } from '../../tcp/handshake.js';
import { formatSocketAddress, Poller, type Socket, type SocketAddress } from '../../tcp/socket.js';
import { isCount } from '../core/envelope.js';
import { type HostOf, hostsByName } from './hosts.js';
import { type Launcher, notAllCalledError, type Round } from './launcher.js';

/** Rank 0 sends every rank the cards of all, and holds a descriptor for each. */
export const MAX_RENDEZVOUS_RANKS = 4096;
/** What one rank's text may take in a line. */
const MAX_TEXT_BYTES = 2 * KiB;
const RETRY_MS = 100;
const MAX_RETRY_MS = 1000;
/** A name may get another address, so it is looked up again after this long without an answer. */
const DIAL_MS = 5000;
const MISSING_RANKS_MS = 2000;
/** By its keepalives, rank 0 forgets a rank whose host has vanished, after the failure timeout and up to this much more. */
const KEEPALIVE_MS = 1000;
const FORGETTING_MS = 5 * KEEPALIVE_MS;

/** `host` may be a name. */
export interface Rendezvous extends Caller, SocketAddress {
  readonly token: string;
  readonly failureTimeoutMs: number;
}

type Message =
  /** To rank 0, and from it. A rank that has gone has an empty text. */
  | { readonly type: 'text'; readonly text: string }
  | { readonly type: 'texts'; readonly texts: readonly string[] }
  /** To rank 0, and from it. The answer ends the wait, and rank 0 sends it unasked when it gives up. */
  | { readonly type: 'who' }
  | { readonly type: 'missing'; readonly ranks: readonly number[]; readonly timeoutMs: number }
  | { readonly type: 'abort'; readonly status: number; readonly message: string };

/** Returns nothing for a line that is not valid in a job of this size. */
export function parseMessage(line: string, size: number): Message | undefined {
  try {
    const message = JSON.parse(line);
    const { type, text, texts, ranks, timeoutMs, status } = message;
    const isText = (each: unknown): boolean => typeof each === 'string';
    const isValid =
      type === 'who' ||
      (type === 'text' && isText(text)) ||
      (type === 'texts' && Array.isArray(texts) && texts.length === size && texts.every(isText)) ||
      (type === 'missing' && ranks.every((rank: unknown) => isCount(rank, size - 1)) && isCount(timeoutMs)) ||
      (type === 'abort' && isCount(status, 255) && isText(message.message));
    return isValid ? message : undefined;
  } catch {
    return undefined;
  }
}

function lineOf(message: Message): Buffer {
  return Buffer.from(`${JSON.stringify(message)}\n`);
}

interface LinkEvents {
  onMessage(message: Message): void;
  onDrained(): void;
  /** The socket has ended, or has sent what is not valid. */
  onEnd(): void;
}

/** Messages over a socket. */
class Link {
  static #chunk: Buffer | undefined;
  #partial = Buffer.alloc(0);
  readonly #unwritten: Buffer[] = [];
  #isOpen = true;

  constructor(
    readonly socket: Socket,
    readonly size: number,
    readonly maxLineBytes: number,
    readonly events: LinkEvents,
  ) {
    socket.onReady = () => {
      if (this.isWriting) this.#write();
      this.#read();
    };
  }

  get isWriting(): boolean {
    return this.#unwritten.length > 0;
  }

  send(line: Buffer): void {
    if (this.#isOpen && this.#unwritten.push(line) === 1) this.#write();
  }

  close(): void {
    this.#isOpen = false;
    this.#unwritten.length = 0;
    this.socket.close('deliver');
  }

  #write(): void {
    const unwritten = this.#unwritten;
    for (let count = 1; count > 0 && unwritten.length > 0; ) {
      count = this.socket.writeFrom(unwritten[0]);
      // The next read shows a failure.
      if (count < 0 || count === unwritten[0].length) unwritten.shift();
      else unwritten[0] = unwritten[0].subarray(count);
    }
    this.socket.watch(true, this.isWriting);
    if (!this.isWriting) this.events.onDrained();
  }

  #read(): void {
    Link.#chunk ??= Buffer.allocUnsafeSlow(64 * KiB);
    const count = this.#isOpen ? this.socket.readInto(Link.#chunk) : 0;
    let isBroken = count < 0;
    this.#partial = Buffer.concat([this.#partial, Link.#chunk.subarray(0, Math.max(count, 0))]);
    for (let end = this.#partial.indexOf(10); end >= 0 && this.#isOpen && !isBroken; end = this.#partial.indexOf(10)) {
      const message = parseMessage(this.#partial.toString('utf8', 0, end), this.size);
      this.#partial = this.#partial.subarray(end + 1);
      if (message === undefined) isBroken = true;
      else this.events.onMessage(message);
    }
    if (!this.#isOpen || !(isBroken || this.#partial.length > this.maxLineBytes)) return;
    this.close();
    this.events.onEnd();
  }
}

/** Rank 0's side, or another's. */
interface Side {
  /** Resolves with the texts of all ranks. It may wait for ever. */
  exchange(text: string): Promise<readonly string[]>;
  /** The error of an exchange that has been waited for long enough. */
  giveUp(timeoutMs: number, signal: AbortSignal | undefined): Promise<RdmaError>;
  send(line: Buffer): void;
  close(): void;
}

type OnAbort = (status: number, message: string) => void;

function keyOf({ token }: Rendezvous): Buffer {
  return createHmac('sha256', token).update('rendezvous').digest();
}

/** A name may stand for a service in front of this host, or for its loopback address alone, so it gets every address. */
function listenAt(poller: Poller, { host, port }: Rendezvous): Socket {
  try {
    try {
      if (isIP(host) || host === 'localhost') return poller.listen({ host: isIP(host) ? host : LOOPBACK, port });
    } catch (thrown) {
      if (toRdmaError(thrown).errno !== constants.errno.EADDRNOTAVAIL) throw thrown;
    }
    return listenEverywhere(poller, port);
  } catch (thrown) {
    const { message, errno, verb } = toRdmaError(thrown);
    const remedy = 'Give PREREG_RENDEZVOUS a free port above 1023, and only one process the rank 0.';
    throw new RdmaError('ERR_LAUNCHER', `Rank 0 cannot listen at port ${port} (${message}). ${remedy}`, {
      errno,
      verb,
    });
  }
}

class Root implements Side {
  readonly #size: number;
  readonly #onAbort: OnAbort;
  readonly #links = new Map<number, Link>();
  /** Those of this round, by rank. */
  readonly #texts = new Map<number, string>();
  /** Until the first round is over. A rank that goes before then may come again. */
  #acceptor: Acceptor | undefined;
  readonly #since = now();
  #shortage: RdmaError | undefined = undefined;
  #resolve: ((texts: readonly string[]) => void) | undefined = undefined;
  /** The texts of a round that are still being written. This rank may compute as soon as it has them. */
  #released: readonly string[] | undefined = undefined;

  constructor(poller: Poller, rendezvous: Rendezvous, onAbort: OnAbort) {
    this.#size = rendezvous.size;
    this.#onAbort = onAbort;
    this.#acceptor = new Acceptor(listenAt(poller, rendezvous), keyOf(rendezvous), {
      judge: ({ rank, size }) => {
        if (size !== this.#size) return Verdict.OtherSize;
        return rank === 0 || rank >= size || this.#links.has(rank) ? Verdict.Refused : Verdict.Accepted;
      },
      onAccepted: (rank, socket) => this.#add(rank, socket),
      onShortage: (error, retry) => {
        this.#shortage = error;
        new Timer(retry, 'background').start(RETRY_MS);
      },
    });
  }

  exchange(text: string): Promise<readonly string[]> {
    return new Promise((resolve) => {
      this.#resolve = resolve;
      this.#texts.set(0, text);
      this.#release();
    });
  }

  async giveUp(timeoutMs: number, signal: AbortSignal | undefined): Promise<RdmaError> {
    const ranks = this.#missing();
    this.send(
      lineOf({ type: 'missing', ranks, timeoutMs: signal?.aborted ? Math.round(now() - this.#since) : timeoutMs }),
    );
    if (this.#shortage === undefined || signal?.aborted) return notAllCalledError(this.#size, timeoutMs, ranks, signal);
    const { code, message, errno, verb } = this.#shortage;
    return new RdmaError(code, `Rank 0 needs a descriptor for each rank: ${message}`, { errno, verb, rank: 0 });
  }

  send(line: Buffer): void {
    for (const link of this.#links.values()) link.send(line);
  }

  close(): void {
    this.#acceptor?.close();
    for (const link of this.#links.values()) link.close();
  }

  #add(rank: number, socket: Socket): void {
    const link: Link = new Link(socket, this.#size, MAX_TEXT_BYTES, {
      onMessage: (message) => {
        if (message.type === 'text') this.#texts.set(rank, message.text);
        else if (message.type === 'who') link.send(lineOf({ type: 'missing', ranks: this.#missing(), timeoutMs: 0 }));
        else if (message.type === 'abort') {
          this.send(lineOf(message));
          this.#onAbort(message.status, message.message);
        }
        this.#release();
      },
      onDrained: () => this.#settle(),
      onEnd: () => {
        this.#links.delete(rank);
        this.#texts.delete(rank);
        this.#release();
        this.#settle();
      },
    });
    this.#shortage = undefined;
    this.#links.set(rank, link);
  }

  #missing(): number[] {
    return [...Array(this.#size).keys()].filter((rank) => !this.#texts.has(rank));
  }

  #release(): void {
    if (this.#texts.size < (this.#acceptor === undefined ? this.#links.size + 1 : this.#size)) return;
    const texts = Array.from({ length: this.#size }, (_, rank) => this.#texts.get(rank) ?? '');
    this.#texts.clear();
    this.#acceptor?.close();
    this.#acceptor = undefined;
    this.send(lineOf({ type: 'texts', texts }));
    this.#released = texts;
    this.#settle();
  }

  #settle(): void {
    if (this.#released === undefined || [...this.#links.values()].some(({ isWriting }) => isWriting)) return;
    this.#resolve?.(this.#released);
    this.#released = undefined;
  }
}

class Member implements Side {
  #dialer: Dialer | undefined = undefined;
  #link: Link | undefined = undefined;
  /** Takes rank 0's next message, or nothing at its end. */
  #onAnswer: (message: Message | undefined) => void = () => {};
  /** Why rank 0 has not been reached so far. */
  #obstacle: string | undefined = undefined;
  #refusedSince: number | undefined = undefined;
  #hasMet = false;
  #isGivingUp = false;

  constructor(
    readonly poller: Poller,
    readonly rendezvous: Rendezvous,
    readonly onAbort: OnAbort,
  ) {}

  async exchange(text: string): Promise<readonly string[]> {
    // Until the ranks have met, rank 0 may have yet to start, or be starting again.
    for (let waitMs = RETRY_MS; !this.#isGivingUp; waitMs = Math.min(2 * waitMs, MAX_RETRY_MS)) {
      if (!this.#hasMet) await this.#call();
      const answer = await this.#ask({ type: 'text', text });
      if (answer?.type === 'missing') throw notAllCalledError(this.rendezvous.size, answer.timeoutMs, answer.ranks);
      if (answer?.type === 'texts') {
        this.#hasMet = true;
        return answer.texts;
      }
      this.#link?.close();
      this.#link = undefined;
      if (this.#hasMet)
        throw new RdmaError('ERR_LAUNCHER', 'Rank 0 has gone. Its own output may say why.', { rank: 0 });
      await delay(waitMs);
    }
    throw closedError('world');
  }

  async giveUp(timeoutMs: number, signal: AbortSignal | undefined): Promise<RdmaError> {
    this.#isGivingUp = true;
    if (this.#link !== undefined) {
      const answer = await within(MISSING_RANKS_MS, this.#ask({ type: 'who' }));
      const missing = answer !== LATE && answer?.type === 'missing' ? answer.ranks : undefined;
      return notAllCalledError(this.rendezvous.size, timeoutMs, missing, signal);
    }
    const trying =
      this.#dialer === undefined ? 'its name is still being looked up' : `it was tried at ${this.#dialer.describe()}`;
    const obstacle = this.#obstacle ?? trying;
    const fact = `rank 0 had not answered at ${formatSocketAddress(this.rendezvous)}: ${obstacle}.`;
    if (signal?.aborted)
      return new RdmaError('ERR_ABORTED', `init was aborted while ${fact}`, { rank: 0, cause: signal.reason });
    const remedy = 'Check PREREG_RENDEZVOUS, and that rank 0 has started. If ranks are slow to start, raise timeoutMs.';
    return new RdmaError('ERR_TIMEOUT', `After ${timeoutMs} ms, ${fact} ${remedy}`, { rank: 0 });
  }

  send(line: Buffer): void {
    this.#link?.send(line);
  }

  close(): void {
    this.#isGivingUp = true;
    this.#dialer?.stop();
    this.#link?.close();
  }

  #ask(message: Message): Promise<Message | undefined> {
    return new Promise((resolve) => {
      this.#onAnswer = resolve;
      if (this.#link === undefined) resolve(undefined);
      else this.#link.send(lineOf(message));
    });
  }

  /** It leaves a link, or an obstacle. */
  async #call(): Promise<void> {
    const { rendezvous } = this;
    const { host, port } = rendezvous;
    const found = await lookup(host, { all: true }).catch(({ code }: NodeJS.ErrnoException) => {
      this.#obstacle = `its name was not found (${code})`;
      return [];
    });
    if (found.length === 0 || this.#isGivingUp) return;
    const addresses = found.map(({ address }) => ({ host: address, port }));
    await new Promise<void>((resolve, reject) => {
      const dialer: Dialer = new Dialer(this.poller, addresses, keyOf(rendezvous), rendezvous, DIAL_MS, {
        onOpen: (socket) => resolve(this.#attach(socket)),
        onFailed: (verdict) => {
          this.#obstacle = `it was tried at ${dialer.describe()}`;
          const mayPass =
            verdict === undefined ? !dialer.hasMetOtherKey : verdict === Verdict.Refused && this.#mayBeOwnLink();
          if (mayPass) resolve();
          else reject(refusedError(rendezvous, verdict));
        },
        onShortage: () => {},
      });
      this.#dialer = dialer;
      dialer.advance();
    });
  }

  /** The link that rank 0 has for this rank may be one to another of its addresses, or that of a host which has vanished. */
  #mayBeOwnLink(): boolean {
    this.#obstacle = `it has met another rank ${this.rendezvous.rank}`;
    this.#refusedSince ??= now();
    return now() - this.#refusedSince < this.rendezvous.failureTimeoutMs + FORGETTING_MS;
  }

  #attach(socket: Socket): void {
    const { size } = this.rendezvous;
    this.#obstacle = 'it has answered once, and has gone since';
    this.#link = new Link(socket, size, size * MAX_TEXT_BYTES, {
      onMessage: (message) =>
        message.type === 'abort' ? this.onAbort(message.status, message.message) : this.#onAnswer(message),
      onDrained: () => {},
      onEnd: () => {
        this.#link = undefined;
        this.#onAnswer(undefined);
      },
    });
  }
}

/** With no verdict, the two have different tokens. */
function refusedError(rendezvous: Rendezvous, verdict: Verdict | undefined): RdmaError {
  const { rank, size } = rendezvous;
  let cause = 'has another PREREG_TOKEN. Give all the ranks of a job the same one, and each job a port of its own';
  if (verdict === Verdict.OtherSize)
    cause = `does not have a job of ${size} ranks. Give every rank the same PREREG_SIZE`;
  else if (verdict !== undefined) cause = `has met another rank ${rank} already. Give each process its own PREREG_RANK`;
  return new RdmaError('ERR_LAUNCHER', `Rank 0 at ${formatSocketAddress(rendezvous)} ${cause}.`);
}

/** Containers may share a name, and clones of a virtual machine may share the kernel's identifier. */
function ownHost(): string {
  try {
    return `${readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()} ${hostname()}`;
  } catch {
    return hostname();
  }
}

export class RendezvousLauncher implements Launcher {
  readonly rank: number;
  readonly size: number;
  readonly secret: string;
  readonly #poller: Poller;
  readonly #watcher: Watcher;
  readonly #side: Side;
  readonly #cards = new Map<Round, readonly string[]>();
  #hostOf: HostOf | undefined = undefined;
  #closed = false;

  constructor(rendezvous: Rendezvous) {
    const poller = new Poller(rendezvous.failureTimeoutMs, KEEPALIVE_MS);
    this.rank = rendezvous.rank;
    this.size = rendezvous.size;
    this.secret = rendezvous.token;
    this.#poller = poller;
    try {
      const onAbort: OnAbort = (status, message) => this.#exit(status, message);
      this.#side = this.rank === 0 ? new Root(poller, rendezvous, onAbort) : new Member(poller, rendezvous, onAbort);
      this.#watcher = new Watcher(poller.fd, () => void poller.poll());
    } catch (thrown) {
      poller.close();
      throw thrown;
    }
  }

  async place(): Promise<undefined> {
    return undefined;
  }

  async publish(card: string, timeoutMs: number, signal?: AbortSignal, round: Round = 'card'): Promise<void> {
    const texts = await within(timeoutMs, this.#side.exchange(`${card}\n${ownHost()}`), signal);
    if (texts === LATE) throw await this.#side.giveUp(timeoutMs, signal);
    const fields = texts.map((text) => text.split('\n'));
    this.#cards.set(
      round,
      fields.map(([each]) => each),
    );
    this.#hostOf ??= hostsByName(fields.map(([, host]) => host));
  }

  fetchCard(rank: number, done: (card: string | RdmaError) => void, round: Round = 'card'): void {
    done(this.#closed ? closedError('world') : (this.#cards.get(round) as readonly string[])[rank]);
  }

  hostOf(rank: number): number {
    return (this.#hostOf as HostOf)(rank);
  }

  async barrier(): Promise<void> {
    await this.#side.exchange('');
  }

  abort(status: number, message: string): void {
    this.#side.send(lineOf({ type: 'abort', status, message }));
  }

  onInitFailed(): void {
    void this.close();
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#watcher.close();
    this.#side.close();
    this.#poller.close();
  }

  #exit(status: number, message: string): void {
    try {
      writeSync(2, `rdma-prereg: ${message}, so rank ${this.rank} ends.\n`);
    } finally {
      process.exit(status);
    }
  }
}
