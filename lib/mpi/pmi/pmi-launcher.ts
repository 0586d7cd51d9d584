// PMI-1, as MPICH's mpiexec, `srun --mpi=pmi2` and `prereg run` serve it.
import { hostname } from 'node:os';
import { closedError, RdmaError } from '../../base/errors.js';
import { LATE, within } from '../../base/within.js';
import { type HostOf, hostsByName, type Place, parseProcessMapping, placeOf } from './hosts.js';
import {
  CONNECT_TIMEOUT_MS,
  ExitHook,
  type Launcher,
  MAX_CHECKED_RANKS,
  missingRanksError,
  nameRanks,
  promised,
  type Round,
} from './launcher.js';
import {
  decodeValue,
  encodeValue,
  OWN_STORE,
  type PmiCommand,
  PmiConnection,
  type PmiFields,
  type PmiMessage,
  succeeded,
} from './pmi-wire.js';

/** In characters. Encoded, they fit in a line. */
const MAX_WAITS = 4000;

function requireSuccess(reply: PmiMessage | RdmaError, command: PmiCommand, key?: string | number): PmiMessage {
  if (reply instanceof RdmaError) throw reply;
  if (succeeded(reply)) return reply;
  const request = key === undefined ? command : `${command} of ${key}`;
  const reason = reply.get('msg') ?? `rc=${reply.get('rc')}`;
  throw new RdmaError('ERR_LAUNCHER', `The launcher refused the PMI-1 request ${request} (${reason}).`);
}

function requireField(reply: PmiMessage, command: PmiCommand, name: string): string {
  const value = reply.get(name);
  if (value === undefined) throw new RdmaError('ERR_LAUNCHER', `The launcher answered ${command} without ${name}.`);
  return value;
}

/** The text that a reply to `get` holds, or why it holds none. */
function textOf(reply: PmiMessage | RdmaError, key: string): string | RdmaError {
  try {
    return decodeValue(requireField(requireSuccess(reply, 'get', key), 'get', 'value'));
  } catch (thrown) {
    return thrown as RdmaError;
  }
}

export class PmiLauncher implements Launcher {
  readonly rank: number;
  readonly size: number;
  readonly #connection: PmiConnection;
  #store = '';
  #maxValueBytes = 0;
  #namePublished = false;
  #published = false;
  #exitHook: ExitHook | undefined;
  #hostOf: HostOf | undefined;
  #closing: Promise<void> | undefined;

  private constructor(fd: number, rank: number, size: number) {
    this.rank = rank;
    this.size = size;
    this.#connection = new PmiConnection(fd);
  }

  static async connect(fd: number, rank: number, size: number): Promise<PmiLauncher> {
    const launcher = new PmiLauncher(fd, rank, size);
    try {
      if ((await within(CONNECT_TIMEOUT_MS, launcher.#handshake())) !== LATE) return launcher;
      throw new RdmaError('ERR_LAUNCHER', `No launcher answered on PMI_FD=${fd} within ${CONNECT_TIMEOUT_MS} ms.`);
    } catch (thrown) {
      launcher.#connection.fail(thrown as RdmaError);
      throw thrown;
    }
  }

  async place(): Promise<Place | undefined> {
    const hostOf = await this.#mapping();
    return hostOf && placeOf(hostOf, this.rank, this.size);
  }

  async publish(card: string, timeoutMs: number, signal?: AbortSignal, round: Round = 'card'): Promise<void> {
    this.#published = false;
    if ((await within(timeoutMs, this.#putAndFence(card, round), signal)) === LATE) {
      const hasArrived = async (rank: number): Promise<boolean> =>
        succeeded(
          await promised<PmiMessage>((done) =>
            this.#connection.requestNow('lookup_name', { service: this.#serviceOf(rank) }, done),
          ),
        );
      const error = await missingRanksError(this, timeoutMs, this.#namePublished ? hasArrived : undefined, signal);
      this.#connection.fail(error);
      throw error;
    }
    this.#published = true;
    if (this.#hostOf !== undefined) return;
    const names = Array.from({ length: this.size }, (_, rank) =>
      promised<string>((done) => this.#get(`host-${rank}`, done)),
    );
    this.#hostOf = hostsByName(await Promise.all(names));
  }

  fetchCard(rank: number, done: (card: string | RdmaError) => void, round: Round = 'card'): void {
    this.#get(`${round}-${rank}`, done);
  }

  hostOf(rank: number): number {
    return (this.#hostOf as HostOf)(rank);
  }

  async barrier(): Promise<void> {
    await this.#require('barrier_in');
  }

  reportProgress(hasMoved: boolean, waits: string, done: (hasStalled: boolean) => void): void {
    if (this.#store !== OWN_STORE) return;
    const fields = { moved: Number(hasMoved), waits: encodeValue(waits.slice(0, MAX_WAITS)) };
    this.#connection.requestNow('progress', fields, (reply) => {
      if (!(reply instanceof RdmaError)) done(reply.get('stalled') === '1');
    });
  }

  reportAwaitedClose(): void {
    if (this.#store === OWN_STORE) this.#connection.requestNow('awaited_close', undefined, () => {});
  }

  endRank(rank: number): void {
    if (this.#store === OWN_STORE) this.#connection.request('end_rank', { rank }, () => {});
    else if (this.#exitHook !== undefined) this.#exitHook.endsJob = true;
  }

  abort(status: number, message: string): void {
    this.#exitHook?.abort(status, message);
  }

  close(): Promise<void> {
    if (this.#exitHook?.endsJob) return Promise.resolve();
    const end = (): void => {
      this.#exitHook?.cancel();
      this.#connection.close(closedError('world'));
    };
    // No request gets past a barrier that was cancelled, or to a launcher that has gone.
    if (this.#connection.awaits('barrier_in')) end();
    this.#closing ??= this.#ask('finalize').then(end, end);
    return this.#closing;
  }

  async #handshake(): Promise<void> {
    await this.#require('init', { pmi_version: 1, pmi_subversion: 1 });
    this.#maxValueBytes = Number(await this.#field('vallen_max', 'get_maxes')) - 1;
    this.#store = await this.#field('kvsname', 'get_my_kvsname');
    this.#exitHook = new ExitHook(this.rank, {
      abort: (status, _message, atExit) => {
        // `prereg run` sees the exit status for itself, and may be told to keep going.
        if (!atExit || this.#store !== OWN_STORE) this.#connection.abort(status, atExit);
      },
      finalize: () => {
        // Only `prereg run` lets a rank end without finalizing.
        if (this.#published && this.#store !== OWN_STORE) this.#connection.finalizeAtExit();
      },
    });
  }

  async #introduce(): Promise<void> {
    if (this.size <= MAX_CHECKED_RANKS) {
      const entry = { service: this.#serviceOf(this.rank), port: 'here' };
      this.#namePublished = succeeded(await this.#ask('publish_name', entry));
    }
    this.#hostOf = await this.#mapping();
    if (this.#hostOf === undefined) await this.#put(`host-${this.rank}`, hostname());
  }

  async #putAndFence(card: string, round: Round): Promise<void> {
    if (round === 'card') await this.#introduce();
    await this.#put(`${round}-${this.rank}`, card);

    // Only `prereg run` has this field. The wait could only have timed out, so the code is the same.
    const absent = (await this.#require('barrier_in')).get('absent')?.split(',').map(Number);
    if (absent === undefined) return;
    const message = `Of ${this.size} ranks, ${nameRanks(absent)} ended without calling init. Every rank must call it.`;
    throw new RdmaError('ERR_TIMEOUT', message, { rank: absent[0] });
  }

  async #mapping(): Promise<HostOf | undefined> {
    const mapping = await this.#ask('get', { kvsname: this.#store, key: 'PMI_process_mapping' });
    return succeeded(mapping) ? parseProcessMapping(mapping.get('value') ?? '') : undefined;
  }

  /** A name service may be shared between jobs. */
  #serviceOf(rank: number): string {
    return `prereg-${this.#store}-${rank}`;
  }

  async #put(key: string, text: string): Promise<void> {
    const value = encodeValue(text);
    if (!(value.length <= this.#maxValueBytes)) {
      const message = `The launcher stores values of ${this.#maxValueBytes} bytes, and ${value.length} are needed.`;
      throw new RdmaError('ERR_LAUNCHER', `${message} Use another launcher.`);
    }
    await this.#require('put', { kvsname: this.#store, key, value });
  }

  #get(key: string, done: (text: string | RdmaError) => void): void {
    this.#connection.request('get', { kvsname: this.#store, key }, (reply) => done(textOf(reply, key)));
  }

  #ask(command: PmiCommand, fields?: PmiFields): Promise<PmiMessage> {
    return promised((done) => this.#connection.request(command, fields, done));
  }

  async #require(command: PmiCommand, fields?: PmiFields): Promise<PmiMessage> {
    return requireSuccess(await this.#ask(command, fields), command, fields?.key);
  }

  async #field(name: string, command: PmiCommand): Promise<string> {
    return requireField(await this.#require(command), command, name);
  }
}
