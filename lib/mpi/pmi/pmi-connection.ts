import { Socket } from 'node:net';
import { RdmaError } from '../../base/errors.js';
import { formatLine, type PmiFields, type PmiMessage, PmiReader } from './pmi-line.js';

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
} as const;

export type PmiCommand = keyof typeof REPLY_TO;

interface Waiter {
  resolve(reply: PmiMessage): void;
  reject(error: RdmaError): void;
}

/** A rank's end of a PMI-1 socket. It keeps Node alive only while a reply is due. */
export class PmiConnection {
  readonly #socket: Socket;
  readonly #reader = new PmiReader();
  readonly #waiters = new Map<string, Waiter>();
  #turn: Promise<unknown> = Promise.resolve();
  #failure: RdmaError | undefined;

  constructor(fd: number) {
    this.#socket = new Socket({ fd, readable: true, writable: true })
      .setEncoding('latin1')
      .on('data', (text: string) => this.#receive(text))
      .on('error', (cause) => this.#lose(`failed (${cause.message})`, cause))
      .on('end', () => this.#lose('was closed'))
      .unref();
  }

  get isOpen(): boolean {
    return !this.#socket.destroyed;
  }

  /** The replies that are due. */
  get awaited(): string[] {
    return [...this.#waiters.keys()];
  }

  /** One request at a time: Slurm takes whatever one read returns for one command. */
  ask(command: PmiCommand, fields?: PmiFields): Promise<PmiMessage> {
    const reply = this.#turn.then(() => this.askOutOfTurn(command, fields));
    this.#turn = reply.catch(() => {});
    return reply;
  }

  /** For use behind a barrier that the launcher has long since read. */
  askOutOfTurn(command: PmiCommand, fields?: PmiFields): Promise<PmiMessage> {
    return new Promise((resolve, reject) => {
      if (this.#failure !== undefined) throw this.#failure;
      this.#socket.ref().write(formatLine(command, fields));
      this.#waiters.set(REPLY_TO[command], { resolve, reject });
    });
  }

  /** Rejects all requests. The socket stays open, or MPICH would kill this rank before it has shown the error. */
  fail(error: RdmaError): void {
    this.#failure ??= error;
    for (const waiter of this.#waiters.values()) waiter.reject(this.#failure);
    this.#waiters.clear();
    this.#socket.unref();
  }

  close(error: RdmaError): void {
    this.fail(error);
    this.#socket.destroy();
  }

  #receive(text: string): void {
    if (this.#failure !== undefined) return;
    try {
      for (const reply of this.#reader.read(text)) {
        const command = reply.get('cmd') as string;
        const waiter = this.#waiters.get(command);
        if (waiter === undefined) throw new RdmaError('ERR_PROTOCOL', `Nothing was waiting for ${command}.`);
        this.#waiters.delete(command);
        waiter.resolve(reply);
      }
      if (this.#waiters.size === 0) this.#socket.unref();
    } catch (cause) {
      const message = `The launcher does not speak PMI-1 as expected. ${(cause as Error).message}`;
      this.fail(new RdmaError('ERR_LAUNCHER', message, { cause }));
    }
  }

  #lose(how: string, cause?: Error): void {
    const message = `The connection to the launcher ${how}. The job is probably ending: see the launcher's output.`;
    this.close(new RdmaError('ERR_LAUNCHER', message, { cause }));
  }
}
