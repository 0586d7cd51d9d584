// Non-blocking TCP sockets that need no event loop, and move bytes straight between the kernel and any address.
import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { core, type TcpSockets } from '../base/core-addon.js';
import { native } from '../base/errors.js';

/** In the addon's `socketOperands`. Three ranges follow PARTS, each an address and a size. */
const enum At {
  Fd,
  Result,
  Parts,
  Ready = 8,
}

/** Linux allows no more. */
const MAX_KEEPALIVES = 127;

export interface SocketAddress {
  /** An IP address, and not a name. */
  readonly host: string;
  readonly port: number;
}

export function formatSocketAddress({ host, port }: SocketAddress): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Takes the errno of a socket that has ended. */
export function describeEnd(errno: number): string {
  if (errno === constants.errno.EPIPE) return 'closed by the other end';
  return getSystemErrorMap().get(-errno)?.[1] ?? `errno ${errno}`;
}

/** Its reads and writes give the bytes that have moved, which are 0 if it is not ready, or a negative errno at its end. */
export class Socket {
  /** Called while it has input, has ended, or has room that was asked for. There may be calls with none of these. */
  onReady: () => void = () => {};
  #segments = -1;
  #isOpen = true;

  constructor(
    readonly poller: Poller,
    readonly fd: number,
  ) {}

  /** Fills the first range, and then the second. They must not both be empty. */
  read(first: number, firstBytes: number, second: number, secondBytes: number): number {
    const addon = core();
    setOperands(addon.socketOperands, this.fd, first, firstBytes, second, secondBytes, 0, 0);
    addon.readSocket();
    return addon.socketOperands[At.Result] | 0;
  }

  write(head: number, headBytes: number, body: number, bodyBytes: number, tail: number, tailBytes: number): number {
    const addon = core();
    setOperands(addon.socketOperands, this.fd, head, headBytes, body, bodyBytes, tail, tailBytes);
    addon.writeSocket();
    return addon.socketOperands[At.Result] | 0;
  }

  readInto(bytes: Uint8Array): number {
    return this.read(core().addressOf(bytes), bytes.length, 0, 0);
  }

  writeFrom(bytes: Uint8Array): number {
    return this.write(core().addressOf(bytes), bytes.length, 0, 0, 0, 0);
  }

  /** It starts with input alone. */
  watch(forInput: boolean, forRoom: boolean): void {
    if (this.#isOpen) this.poller.native.watch(this.fd, forInput, forRoom);
  }

  /** So many bytes can be written at once, almost for certain. */
  get room(): number {
    return this.poller.native.room(this.fd) >>> 1;
  }

  /** How often the oldest data has been sent again in vain. The waits between those double, from 0.2 s. */
  get retransmits(): number {
    return this.poller.native.retransmits(this.fd);
  }

  get isConnected(): boolean {
    return this.poller.native.segmentsIn(this.fd) >= 0;
  }

  /**
   * Whether the other host has sent anything between the last call and this one. Its kernel sends keepalives and answers
   * ours, whatever its process is doing. A kernel that keeps no count gives `true`, and ends a silent socket by itself.
   */
  hasHeard(): boolean {
    const before = this.#segments;
    this.#segments = this.poller.native.segmentsIn(this.fd);
    return before >= 0 && (this.#segments === 0 || (this.#segments > 0 && this.#segments !== before));
  }

  /** With `'deliver'`, the kernel goes on sending what was written. */
  close(how: 'deliver' | 'reset'): void {
    if (!this.#isOpen) return;
    this.#isOpen = false;
    this.poller.sockets[this.fd] = undefined;
    this.poller.native.disconnect(this.fd, how === 'deliver');
  }
}

function setOperands(
  operands: Float64Array,
  fd: number,
  first: number,
  firstBytes: number,
  second: number,
  secondBytes: number,
  third: number,
  thirdBytes: number,
): void {
  operands[At.Fd] = fd;
  operands[At.Parts] = first;
  operands[At.Parts + 1] = firstBytes;
  operands[At.Parts + 2] = second;
  operands[At.Parts + 3] = secondBytes;
  operands[At.Parts + 4] = third;
  operands[At.Parts + 5] = thirdBytes;
}

/** A set of sockets. Its descriptor is readable while any of them is ready. */
export class Poller {
  readonly fd: number;
  readonly native: TcpSockets;
  /** By descriptor. */
  readonly sockets: (Socket | undefined)[] = [];

  /** The kernel ends a connection that has been silent for a little longer than `silenceMs`, in spite of its keepalives. */
  constructor(silenceMs: number, minKeepaliveMs: number) {
    const seconds = Math.ceil(Math.max(minKeepaliveMs, silenceMs / (MAX_KEEPALIVES - 2)) / 1000);
    this.native = native(() => new (core().TcpSockets)(seconds, Math.ceil(silenceMs / 1000 / seconds) + 2));
    this.fd = this.native.fd;
  }

  listen({ host, port }: SocketAddress): Socket {
    return this.#add(native(() => this.native.listen(host, port)));
  }

  accept(listener: Socket): Socket | undefined {
    const fd = native(() => this.native.accept(listener.fd));
    return fd < 0 ? undefined : this.#add(fd);
  }

  connect({ host, port }: SocketAddress): Socket {
    return this.#add(native(() => this.native.connect(host, port)));
  }

  /** Calls the sockets that are ready, and says whether any was. They must not poll. */
  poll(): boolean {
    const addon = core();
    const operands = addon.socketOperands;
    operands[At.Fd] = this.fd;
    addon.findReadySockets();
    const count = operands[At.Result] | 0;
    for (let i = 0; i < count; i++) this.sockets[operands[At.Ready + i] | 0]?.onReady();
    return count > 0;
  }

  close(): void {
    for (const socket of this.sockets) socket?.close('reset');
    this.native.close();
  }

  #add(fd: number): Socket {
    const socket = new Socket(this, fd);
    this.sockets[fd] = socket;
    return socket;
  }
}
