// PMI-1 on the wire: lines of `name=value` fields, of which the first is `cmd`, and a rank's end of the socket.
import { readSync, writeSync } from 'node:fs';
import { show } from '../../base/arguments.js';
import { core } from '../../base/core-addon.js';
import { RdmaError } from '../../base/errors.js';
import { Timer, Watcher } from '../../base/event-loop.js';
import { Fifo } from '../../base/fifo.js';

export type PmiMessage = ReadonlyMap<string, string>;
export type PmiFields = Readonly<Record<string, string | number>>;

/** Launchers keep to 1 KiB, or to 4 KiB for a value. */
export const MAX_LINE = 8192;
/** The name of the store of `prereg run`, by which a rank knows it. */
export const OWN_STORE = 'prereg-run';
const NAME = /^[\w.-]+$/;
const VALUE = /^[!-~]*$/;

function malformed(fault: string, line: string): RdmaError {
  return new RdmaError('ERR_PROTOCOL', `A PMI-1 line ${fault}: ${show(line)}.`);
}

export function formatLine(command: string, fields: PmiFields = {}): string {
  const words = Object.entries({ cmd: command, ...fields }).map(([name, value]) => {
    if (!VALUE.test(String(value))) throw malformed('cannot carry this value', String(value));
    return `${name}=${value}`;
  });
  return `${words.join(' ')}\n`;
}

export function parseLine(line: string): PmiMessage {
  if (!/^[ -~]*$/.test(line)) throw malformed('is not printable ASCII', line);
  if (!/^cmd=[!-~]/.test(line)) throw malformed('does not start with a command', line);
  const message = new Map<string, string>();
  let previous = '';
  for (const word of line.split(' ')) {
    if (word === '') continue;
    const equals = word.indexOf('=');
    if (equals < 0 && (previous === 'msg' || previous === 'error_msg')) {
      message.set(previous, `${message.get(previous)} ${word}`);
      continue;
    }
    previous = word.slice(0, Math.max(equals, 0));
    if (!NAME.test(previous)) throw malformed('has a field without a name', line);
    if (message.has(previous)) throw malformed('repeats a field', line);
    message.set(previous, word.slice(equals + 1));
  }
  return message;
}

/** Cuts a stream into messages. Once it has thrown, the stream is of no more use. */
export class PmiReader {
  #partial = '';

  read(text: string): PmiMessage[] {
    const lines = (this.#partial + text).split('\n');
    const long = lines.find((line) => line.length > MAX_LINE);
    if (long !== undefined) throw malformed(`is longer than ${MAX_LINE} bytes`, long);
    this.#partial = lines.pop() as string;
    return lines.map(parseLine);
  }
}

/** Launchers report a failure in one of two fields, and may leave out both on success. */
export function succeeded(reply: PmiMessage): boolean {
  return (reply.get('rc') ?? '0') === '0' && (reply.get('info') ?? 'ok') === 'ok';
}

/** A value may hold no space or `=`, and may not be empty. */
export function encodeValue(text: string): string {
  return `b${Buffer.from(text).toString('base64url')}`;
}

export function decodeValue(value: string): string {
  const text = Buffer.from(value.slice(1), 'base64url').toString();
  if (encodeValue(text) !== value) throw malformed('holds a value that no rank wrote', value);
  return text;
}

const REPLY_TO = {
  init: 'response_to_init',
  get_maxes: 'maxes',
  get_my_kvsname: 'my_kvsname',
  put: 'put_result',
  get: 'get_result',
  publish_name: 'publish_result',
  lookup_name: 'lookup_result',
  barrier_in: 'barrier_out',
  finalize: 'finalize_ack',
  // Extensions of `prereg run`.
  awaited_close: 'awaited_close_result',
  end_rank: 'end_rank_result',
  progress: 'progress_result',
} as const;

export type PmiCommand = keyof typeof REPLY_TO;

export type OnReply = (reply: PmiMessage | RdmaError) => void;

interface PmiRequest {
  readonly line: string;
  readonly replyName: string;
  readonly done: OnReply;
}

interface PmiAddon {
  /** native/core/at_exit.h. Each step is a line to send, or null to wait for one. */
  sendAtExit(fd: number, steps: readonly (string | null)[]): void;
  closeDescriptor(fd: number): void;
}

function addon(): PmiAddon {
  return core() as unknown as PmiAddon;
}

function wouldBlock(thrown: unknown): boolean {
  return (thrown as NodeJS.ErrnoException).code === 'EAGAIN';
}

/**
 * A rank's end of a PMI-1 socket. It uses no promise and no stream, so that it works during a blocking call. It keeps
 * Node alive only while a reply is due.
 */
export class PmiConnection {
  isOpen = true;
  readonly #fd: number;
  readonly #watcher: Watcher;
  readonly #reader = new PmiReader();
  readonly #buffer = Buffer.allocUnsafeSlow(MAX_LINE);
  readonly #queued = new Fifo<PmiRequest>();
  /** The requests that were sent, by the name of their reply. */
  readonly #sent = new Map<string, PmiRequest>();
  /** What the socket had no room for. */
  #unwritten = '';
  readonly #retry = new Timer(() => this.#write(''), 'background');
  #failure: RdmaError | undefined;

  constructor(fd: number) {
    this.#fd = fd;
    // This makes the socket non-blocking.
    this.#watcher = new Watcher(fd, () => this.#read());
  }

  /** Whether this command was sent and has no reply yet. */
  awaits(command: PmiCommand): boolean {
    return this.#sent.has(REPLY_TO[command]);
  }

  /** Sends once all earlier requests have their replies: Slurm takes whatever one read returns for one command. */
  request(command: PmiCommand, fields: PmiFields | undefined, done: OnReply): void {
    if (this.#sent.size === 0 && this.#queued.length === 0) this.requestNow(command, fields, done);
    else {
      this.#queued.push({ line: formatLine(command, fields), replyName: REPLY_TO[command], done });
      this.#watcher.keepAlive(true);
    }
  }

  /** Skips the queue. It is for use behind a barrier that the launcher has long since read. */
  requestNow(command: PmiCommand, fields: PmiFields | undefined, done: OnReply): void {
    if (this.#failure !== undefined) done(this.#failure);
    else this.#send({ line: formatLine(command, fields), replyName: REPLY_TO[command], done });
  }

  abort(status: number, atExit: boolean): void {
    if (!this.isOpen) return;
    const line = this.#unwritten + formatLine('abort', { exitcode: status });
    if (atExit) addon().sendAtExit(this.#fd, [line]);
    else writeSync(this.#fd, line);
  }

  /** Has the process, as it exits, wait for the replies that are due and then finalize. */
  finalizeAtExit(): void {
    if (!this.isOpen) return;
    const steps: (string | null)[] = this.#unwritten === '' ? [] : [this.#unwritten];
    for (let i = 0; i < this.#sent.size; i++) steps.push(null);
    if (!this.awaits('finalize')) steps.push(formatLine('finalize'), null);
    addon().sendAtExit(this.#fd, steps);
  }

  /** Fails all requests. The socket stays open, or MPICH would kill this rank before it has shown the error. */
  fail(error: RdmaError): void {
    this.#failure ??= error;
    const requests = [...this.#sent.values(), ...this.#queued.drain()];
    this.#sent.clear();
    this.#watcher.keepAlive(false);
    for (const { done } of requests) done(this.#failure);
  }

  close(error: RdmaError): void {
    if (!this.isOpen) return;
    this.isOpen = false;
    this.#retry.stop();
    this.#watcher.close();
    addon().closeDescriptor(this.#fd);
    this.fail(error);
  }

  #send(request: PmiRequest): void {
    this.#sent.set(request.replyName, request);
    if (request.replyName !== REPLY_TO.progress) this.#watcher.keepAlive(true);
    this.#write(request.line);
  }

  #write(line: string): void {
    this.#unwritten += line;
    try {
      // Lines are ASCII, so a count of bytes is one of characters.
      this.#unwritten = this.#unwritten.slice(writeSync(this.#fd, this.#unwritten));
    } catch (thrown) {
      if (!wouldBlock(thrown)) this.#lose(thrown as Error);
    }
    if (this.isOpen && this.#unwritten !== '') this.#retry.start(1);
  }

  #read(): void {
    let bytes: number;
    try {
      bytes = readSync(this.#fd, this.#buffer);
    } catch (thrown) {
      if (!wouldBlock(thrown)) this.#lose(thrown as Error);
      return;
    }
    if (bytes === 0) this.#lose(undefined);
    else if (this.#failure === undefined) this.#receive(this.#buffer.toString('latin1', 0, bytes));
  }

  #receive(text: string): void {
    const answered: [PmiRequest, PmiMessage][] = [];
    try {
      for (const reply of this.#reader.read(text)) {
        const name = reply.get('cmd') as string;
        const request = this.#sent.get(name);
        if (request === undefined) throw new RdmaError('ERR_PROTOCOL', `Nothing was waiting for ${name}.`);
        this.#sent.delete(name);
        answered.push([request, reply]);
      }
    } catch (cause) {
      const message = `The launcher does not speak PMI-1 as expected. ${(cause as Error).message}`;
      this.fail(new RdmaError('ERR_LAUNCHER', message, { cause }));
    }
    if (this.#sent.size === 0) {
      const next = this.#queued.shift();
      if (next === undefined) this.#watcher.keepAlive(false);
      else this.#send(next);
    }
    // Last, since a callback may make a request or close the connection.
    for (const [{ done }, reply] of answered) done(reply);
  }

  #lose(cause: Error | undefined): void {
    const how = cause === undefined ? 'was closed' : `failed (${cause.message})`;
    const message = `The connection to the launcher ${how}. The job is probably ending: see the launcher's output.`;
    this.close(new RdmaError('ERR_LAUNCHER', message, { cause }));
  }
}
