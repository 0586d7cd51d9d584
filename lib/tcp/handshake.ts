// How a TCP connection opens: each end proves that it has the key, which never crosses the network.
//
//   caller                                          callee
//            <-- challenge: greeting, nonce ---
//            --- response: rank, size, nonce, proof -->
//            <-- answer: verdict, proof -------
//
// A proof is an HMAC of all that came before it. The callee speaks first, so a caller sends nothing to another program's
// port, and a stranger gets no proof from which to guess the key. Each end reads exactly the bytes that are due.
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { constants } from 'node:os';
import { type RdmaError, toRdmaError } from '../base/errors.js';
import { now, Timer } from '../base/event-loop.js';
import { isShortage } from '../base/limits.js';
import { describeEnd, formatSocketAddress, type Poller, type Socket, type SocketAddress } from './socket.js';

const GREETING = Buffer.from('prereg/1');
const NONCE_BYTES = 16;
const PROOF_BYTES = 32;
export const CHALLENGE_BYTES = GREETING.length + NONCE_BYTES;
export const RESPONSE_BYTES = 8 + NONCE_BYTES + PROOF_BYTES;
export const ANSWER_BYTES = 1 + PROOF_BYTES;

/** What a callee says to a caller that has proved itself. */
export const enum Verdict {
  Accepted,
  /** Another connection between the two is opening. The caller tries again if that one never comes. */
  Crossed,
  /** The callee wants nothing more of this rank. */
  Refused,
  /** The two differ in the size of the job. */
  OtherSize,
}

export interface Caller {
  readonly rank: number;
  readonly size: number;
}

function proofOf(key: Buffer, ...transcript: Uint8Array[]): Buffer {
  return createHmac('sha256', key).update(Buffer.concat(transcript)).digest();
}

function signed(key: Buffer, before: Buffer[], message: Buffer): Buffer {
  return Buffer.concat([message, proofOf(key, ...before, message)]);
}

function isSigned(key: Buffer, before: Buffer[], message: Buffer): boolean {
  return timingSafeEqual(proofOf(key, ...before, message.subarray(0, -PROOF_BYTES)), message.subarray(-PROOF_BYTES));
}

export function responseTo(challenge: Buffer, key: Buffer, { rank, size }: Caller): Buffer {
  const fields = randomBytes(RESPONSE_BYTES - PROOF_BYTES);
  fields.writeUInt32LE(rank, 0);
  fields.writeUInt32LE(size, 4);
  return signed(key, [challenge], fields);
}

/** A message of a fixed size, as far as it has come. */
class Expected {
  readonly bytes: Buffer;
  #filled = 0;

  constructor(size: number) {
    this.bytes = Buffer.alloc(size);
  }

  /** Gives whether it is whole, or else the errno of the socket's end. */
  readFrom(socket: Socket): boolean | number {
    const count = socket.readInto(this.bytes.subarray(this.#filled));
    if (count < 0) return -count;
    this.#filled += count;
    return this.#filled === this.bytes.length;
  }
}

// The bounds on callers that have proved nothing. A rank that is dropped calls again.
export const MAX_STRANGERS = 128;
export const STRANGER_MS = 10_000;
/** The oldest stranger makes way for a new caller only after this long, so that a flood leaves ranks time to respond. */
const MIN_STRANGER_MS = 50;

interface Stranger {
  readonly socket: Socket;
  readonly since: number;
  readonly challenge: Buffer;
  readonly response: Expected;
}

interface AcceptorEvents {
  judge(caller: Caller): Verdict;
  onAccepted(rank: number, socket: Socket): void;
  /** Nobody is accepted until `retry` is called. */
  onShortage(error: RdmaError, retry: () => void): void;
}

/** The callee's side. */
export class Acceptor {
  readonly port: number;
  readonly #listener: Socket;
  readonly #key: Buffer;
  readonly #events: AcceptorEvents;
  /** The oldest first. */
  readonly #strangers = new Set<Stranger>();
  readonly #expiry = new Timer(() => this.#expire(), 'background');
  readonly #pause = new Timer(() => this.#resume(), 'background');
  #closed = false;

  constructor(listener: Socket, key: Buffer, events: AcceptorEvents) {
    this.port = listener.poller.native.portOf(listener.fd);
    this.#listener = listener;
    this.#key = key;
    this.#events = events;
    listener.onReady = () => this.#accept();
  }

  /** Frees a descriptor, if a stranger that has had its time holds one. */
  evict(): boolean {
    const [oldest] = this.#strangers;
    if (oldest === undefined || now() - oldest.since < MIN_STRANGER_MS) return false;
    this.#dismiss(oldest);
    return true;
  }

  close(): void {
    this.#closed = true;
    this.#expiry.stop();
    this.#pause.stop();
    this.#listener.close('reset');
    for (const stranger of this.#strangers) this.#drop(stranger);
  }

  /** One at a time, so that a flood of callers does not hold up the connections that are open. */
  #accept(): void {
    if (this.#strangers.size >= MAX_STRANGERS && !this.evict()) {
      this.#listener.watch(false, false);
      this.#pause.start(MIN_STRANGER_MS / 4);
      return;
    }
    try {
      const socket = this.#closed ? undefined : this.#listener.poller.accept(this.#listener);
      if (socket !== undefined) this.#challenge(socket);
    } catch (thrown) {
      if (this.evict()) return;
      this.#listener.watch(false, false);
      this.#events.onShortage(toRdmaError(thrown), () => this.#resume());
    }
  }

  #resume(): void {
    if (this.#closed) return;
    this.#listener.watch(true, false);
    this.#accept();
  }

  #challenge(socket: Socket): void {
    const challenge = Buffer.concat([GREETING, randomBytes(NONCE_BYTES)]);
    const stranger = { socket, since: now(), challenge, response: new Expected(RESPONSE_BYTES) };
    this.#strangers.add(stranger);
    if (!this.#expiry.isRunning) this.#expiry.start(STRANGER_MS);
    socket.onReady = () => this.#hear(stranger);
    if (socket.writeFrom(challenge) !== challenge.length) this.#drop(stranger);
  }

  #hear(stranger: Stranger): void {
    const { socket, challenge, response } = stranger;
    const isWhole = response.readFrom(socket);
    if (typeof isWhole === 'number') this.#drop(stranger);
    if (isWhole !== true) return;
    this.#strangers.delete(stranger);
    const { bytes } = response;
    const caller = { rank: bytes.readUInt32LE(0), size: bytes.readUInt32LE(4) };
    const verdict = isSigned(this.#key, [challenge], bytes) ? this.#events.judge(caller) : undefined;
    // Even a stranger gets an answer, from which a rank with the wrong key learns what is wrong.
    const answer =
      verdict === undefined ? Buffer.alloc(ANSWER_BYTES) : signed(this.#key, [challenge, bytes], Buffer.of(verdict));
    const isSent = socket.writeFrom(answer) === answer.length;
    if (isSent && verdict === Verdict.Accepted) this.#events.onAccepted(caller.rank, socket);
    else socket.close('deliver');
  }

  #expire(): void {
    for (const stranger of this.#strangers) {
      const leftMs = stranger.since + STRANGER_MS - now();
      if (leftMs > 0) {
        this.#expiry.start(leftMs);
        return;
      }
      this.#dismiss(stranger);
    }
  }

  /** Its response may have come while this rank was computing. */
  #dismiss(stranger: Stranger): void {
    this.#hear(stranger);
    if (this.#strangers.has(stranger)) this.#drop(stranger);
  }

  #drop(stranger: Stranger): void {
    this.#strangers.delete(stranger);
    stranger.socket.close('reset');
  }
}

/** One more address is tried at each tick, beside those that have yet to answer. */
const TICK_MS = 250;
const MAX_RETRY_TICKS = 16;
const OTHER_KEY = 'a process with another secret';

/** What an address has last shown: nothing, or in one of two ways that the callee is not there. */
type Finding = 'unknown' | 'absent' | 'other key';

class Attempt {
  socket: Socket | undefined = undefined;
  /** The challenge, and the response once that is sent. */
  transcript: Buffer[] = [];
  expected = new Expected(CHALLENGE_BYTES);
  finding: Finding = 'unknown';
  /** Why it last ended. */
  end: string | undefined = undefined;
  failures = 0;
  dueTick = 0;

  constructor(readonly address: SocketAddress) {}
}

interface DialerEvents {
  /** `index` is that of the address which has worked. */
  onOpen(socket: Socket, index: number): void;
  /** With no verdict, the callee is at none of the addresses, or has not been reached in time. */
  onFailed(verdict: Verdict | undefined): void;
  /** `shortage` is set. */
  onShortage(): void;
}

/** The caller's side. It tries the callee's addresses side by side, and keeps the first at which the callee proves itself. */
export class Dialer {
  /** Set while we lack a descriptor. */
  shortage: RdmaError | undefined = undefined;
  readonly #attempts: readonly Attempt[];
  readonly #timer = new Timer(() => this.#tick(), 'background');
  #ticks = 0;
  /** The ticks for which no attempt has been connected. A callee that computes is connected, and is waited for. */
  #unreachedTicks = 0;
  #hasHadChallenge = false;
  #stopped = false;

  constructor(
    private readonly poller: Poller,
    addresses: readonly SocketAddress[],
    private readonly key: Buffer,
    private readonly caller: Caller,
    private readonly timeoutMs: number,
    private readonly events: DialerEvents,
  ) {
    this.#attempts = addresses.map((address) => new Attempt(address));
  }

  /** Whether the callee may have accepted a connection of which we have yet to hear. */
  get awaitsAnswer(): boolean {
    return this.#attempts.some(({ socket, transcript }) => socket !== undefined && transcript.length > 0);
  }

  get hasMetOtherKey(): boolean {
    return this.#attempts.some(({ finding }) => finding === 'other key');
  }

  /** Starts the next attempt that is due. The events may come before it returns. */
  advance(): void {
    if (this.#stopped) return;
    if (!this.#timer.isRunning) this.#timer.start(TICK_MS);
    const due = this.#attempts.filter(({ socket, dueTick }) => socket === undefined && dueTick <= this.#ticks);
    const attempt = due.find(({ failures }) => failures === 0) ?? due.sort((a, b) => a.dueTick - b.dueTick).at(0);
    this.shortage = undefined;
    if (attempt !== undefined) this.#connect(attempt);
  }

  /** As a socket's. */
  hasHeard(): boolean {
    const heard = this.#attempts.filter(({ socket }) => socket?.hasHeard()).length > 0 || this.#hasHadChallenge;
    this.#hasHadChallenge = false;
    return heard;
  }

  /** Each address, and what has come of it. */
  describe(): string {
    const stateOf = ({ socket, end }: Attempt): string =>
      socket?.isConnected ? 'connected, but silent' : (end ?? (socket === undefined ? 'not tried yet' : 'no answer'));
    return this.#attempts.map((attempt) => `${formatSocketAddress(attempt.address)} (${stateOf(attempt)})`).join(', ');
  }

  stop(): void {
    this.#stopped = true;
    this.#timer.stop();
    for (const attempt of this.#attempts) {
      if (attempt.socket === undefined) continue;
      attempt.end = attempt.socket.isConnected ? 'connected, but silent' : (attempt.end ?? 'no answer');
      attempt.socket.close('reset');
      attempt.socket = undefined;
    }
  }

  #tick(): void {
    this.#ticks++;
    const isWaiting = this.shortage !== undefined || this.#attempts.some(({ socket }) => socket?.isConnected);
    this.#unreachedTicks = isWaiting ? 0 : this.#unreachedTicks + 1;
    if (this.#unreachedTicks * TICK_MS > this.timeoutMs) this.#fail(undefined);
    else this.advance();
  }

  #connect(attempt: Attempt): void {
    try {
      const socket = this.poller.connect(attempt.address);
      Object.assign(attempt, { socket, transcript: [], expected: new Expected(CHALLENGE_BYTES) });
      socket.onReady = () => this.#hear(attempt, socket);
    } catch (thrown) {
      const error = toRdmaError(thrown);
      this.shortage = isShortage(error.errno) ? error : undefined;
      if (this.shortage === undefined) this.#endWithErrno(attempt, error.errno ?? 0);
      else this.events.onShortage();
    }
  }

  #hear(attempt: Attempt, socket: Socket): void {
    const isWhole = attempt.expected.readFrom(socket);
    if (typeof isWhole === 'number') this.#endWithErrno(attempt, isWhole);
    else if (isWhole && attempt.transcript.length === 0) this.#respond(attempt, socket);
    else if (isWhole) this.#takeAnswer(attempt, socket);
  }

  #respond(attempt: Attempt, socket: Socket): void {
    const challenge = attempt.expected.bytes;
    if (!challenge.subarray(0, GREETING.length).equals(GREETING)) {
      this.#end(attempt, 'absent', 'another program, or another version');
      return;
    }
    const response = responseTo(challenge, this.key, this.caller);
    // After another key's challenge, the next would be no sign of the callee either.
    this.#hasHadChallenge ||= attempt.end !== OTHER_KEY;
    attempt.transcript = [challenge, response];
    attempt.expected = new Expected(ANSWER_BYTES);
    // A new socket has room for it, and the next read shows a failure.
    socket.writeFrom(response);
  }

  #takeAnswer(attempt: Attempt, socket: Socket): void {
    const answer = attempt.expected.bytes;
    const verdict: Verdict = answer[0];
    if (!isSigned(this.key, attempt.transcript, answer)) this.#end(attempt, 'other key', OTHER_KEY);
    else if (verdict === Verdict.Crossed) this.#end(attempt, 'unknown', 'it is connecting to us');
    else if (verdict !== Verdict.Accepted) this.#fail(verdict);
    else {
      attempt.socket = undefined;
      this.stop();
      this.events.onOpen(socket, this.#attempts.indexOf(attempt));
    }
  }

  /** Routes come and go with a link, so only a refusal shows that the callee is not there. */
  #endWithErrno(attempt: Attempt, errno: number): void {
    this.#end(attempt, errno === constants.errno.ECONNREFUSED ? 'absent' : 'unknown', describeEnd(errno));
  }

  #end(attempt: Attempt, finding: Finding, end: string): void {
    attempt.socket?.close('reset');
    // A callee that has dropped us, or a network that has lost us, is tried again soon.
    const ticks = finding === 'absent' || finding === 'other key' ? 2 ** attempt.failures : 1;
    Object.assign(attempt, {
      socket: undefined,
      finding,
      end,
      dueTick: this.#ticks + Math.min(ticks, MAX_RETRY_TICKS),
    });
    attempt.failures++;
    const isAbsent = ({ finding, socket }: Attempt): boolean => finding !== 'unknown' && !socket?.isConnected;
    if (this.#attempts.every(isAbsent)) this.#fail(undefined);
    else this.advance();
  }

  #fail(verdict: Verdict | undefined): void {
    this.stop();
    this.events.onFailed(verdict);
  }
}
