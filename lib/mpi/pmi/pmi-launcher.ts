// PMI-1, as MPICH's mpiexec, `srun --mpi=pmi2` and `prereg run` serve it.
import { writeSync } from 'node:fs';
import { hostname } from 'node:os';
import { closedError, RdmaError } from '../../base/errors.js';
import { LATE, within } from '../../base/within.js';
import { addon } from './addon.js';
import { Farewell } from './farewell.js';
import { type HostOf, hostsByName, isOneHost, parseProcessMapping } from './hosts.js';
import type { Launcher } from './launcher.js';
import { type PmiCommand, PmiConnection } from './pmi-connection.js';
import {
  decodeValue,
  encodeValue,
  formatLine,
  OWN_STORE,
  type PmiFields,
  type PmiMessage,
  succeeded,
} from './pmi-line.js';
import { callRoll, GREETING_MS, MAX_ROLL_CALL, nameRanks } from './roll-call.js';

export class PmiLauncher implements Launcher {
  readonly rank: number;
  readonly size: number;
  readonly #fd: number;
  readonly #connection: PmiConnection;
  #store = '';
  #longestValue = 0;
  #signedIn = false;
  #published = false;
  #farewell: Farewell | undefined;
  #hostOf: HostOf | undefined;
  #closing: Promise<void> | undefined;

  private constructor(fd: number, rank: number, size: number) {
    this.rank = rank;
    this.size = size;
    this.#fd = fd;
    this.#connection = new PmiConnection(fd);
  }

  static async connect(fd: number, rank: number, size: number): Promise<PmiLauncher> {
    const launcher = new PmiLauncher(fd, rank, size);
    try {
      if ((await within(GREETING_MS, launcher.#greet())) !== LATE) return launcher;
      throw new RdmaError('ERR_LAUNCHER', `No launcher answered on PMI_FD=${fd} within ${GREETING_MS} ms.`);
    } catch (thrown) {
      launcher.#connection.fail(thrown as RdmaError);
      throw thrown;
    }
  }

  async isOneHost(): Promise<boolean> {
    const hostOf = await this.#mapping();
    return hostOf !== undefined && isOneHost(hostOf, this.size);
  }

  async publish(card: string, timeoutMs: number, signal?: AbortSignal): Promise<void> {
    if ((await within(timeoutMs, this.#meet(card), signal)) === LATE) {
      const hasSignedIn = async (rank: number): Promise<boolean> =>
        succeeded(await this.#connection.askOutOfTurn('lookup_name', { service: this.#serviceOf(rank) }));
      const error = await callRoll(this.size, timeoutMs, this.#signedIn ? hasSignedIn : undefined, signal);
      this.#connection.fail(error);
      throw error;
    }
    this.#published = true;
    if (this.#hostOf !== undefined) return;
    const names = Array.from({ length: this.size }, (_, rank) => this.#get(`host-${rank}`));
    this.#hostOf = hostsByName(await Promise.all(names));
  }

  cardOf(rank: number): Promise<string> {
    return this.#get(`card-${rank}`);
  }

  hostOf(rank: number): number {
    return (this.#hostOf as HostOf)(rank);
  }

  async barrier(): Promise<void> {
    await this.#require('barrier_in');
  }

  abort(status: number, message: string): void {
    this.#farewell?.abort(status, message);
  }

  close(): Promise<void> {
    const end = (): void => {
      this.#farewell?.cancel();
      this.#connection.close(closedError('world'));
    };
    // Nothing can be said behind a barrier that was given up, nor to a launcher that has gone.
    if (this.#connection.awaited.includes('barrier_out')) end();
    this.#closing ??= this.#connection.ask('finalize').then(end, end);
    return this.#closing;
  }

  #abort(status: number, atExit: boolean): void {
    // `prereg run` sees the status for itself, and may be told to keep going.
    if (!this.#connection.isOpen || (atExit && this.#store === OWN_STORE)) return;
    const line = formatLine('abort', { exitcode: status });
    if (atExit) addon().sendAtExit(this.#fd, [line]);
    else writeSync(this.#fd, line);
  }

  #leave(): void {
    // Only `prereg run` lets a rank end without a word.
    if (!this.#published || !this.#connection.isOpen || this.#store === OWN_STORE) return;
    const { awaited } = this.#connection;
    const steps: (string | null)[] = awaited.map(() => null);
    if (!awaited.includes('finalize_ack')) steps.push(formatLine('finalize'), null);
    addon().sendAtExit(this.#fd, steps);
  }

  async #greet(): Promise<void> {
    await this.#require('init', { pmi_version: 1, pmi_subversion: 1 });
    this.#longestValue = Number(await this.#field('vallen_max', 'get_maxes')) - 1;
    this.#store = await this.#field('kvsname', 'get_my_kvsname');
    this.#farewell = new Farewell(this.rank, {
      abort: (status, _message, atExit) => this.#abort(status, atExit),
      leave: () => this.#leave(),
    });
  }

  async #meet(card: string): Promise<void> {
    if (this.size <= MAX_ROLL_CALL) {
      const entry = { service: this.#serviceOf(this.rank), port: 'here' };
      this.#signedIn = succeeded(await this.#connection.ask('publish_name', entry));
    }
    this.#hostOf = await this.#mapping();
    if (this.#hostOf === undefined) await this.#put(`host-${this.rank}`, hostname());
    await this.#put(`card-${this.rank}`, card);

    // Only `prereg run` has this field. The wait could only have timed out, so the code is the same.
    const absent = (await this.#require('barrier_in')).get('absent')?.split(',').map(Number);
    if (absent === undefined) return;
    const message = `Of ${this.size} ranks, ${nameRanks(absent)} ended without calling init. Every rank must call it.`;
    throw new RdmaError('ERR_TIMEOUT', message, { rank: absent[0] });
  }

  async #mapping(): Promise<HostOf | undefined> {
    const mapping = await this.#connection.ask('get', { kvsname: this.#store, key: 'PMI_process_mapping' });
    return succeeded(mapping) ? parseProcessMapping(mapping.get('value') ?? '') : undefined;
  }

  /** A name service may be shared between jobs. */
  #serviceOf(rank: number): string {
    return `prereg-${this.#store}-${rank}`;
  }

  async #put(key: string, text: string): Promise<void> {
    const value = encodeValue(text);
    if (!(value.length <= this.#longestValue)) {
      const message = `The launcher stores values of ${this.#longestValue} bytes, and ${value.length} are needed.`;
      throw new RdmaError('ERR_LAUNCHER', `${message} Use another launcher.`);
    }
    await this.#require('put', { kvsname: this.#store, key, value });
  }

  async #get(key: string): Promise<string> {
    return decodeValue(await this.#field('value', 'get', { kvsname: this.#store, key }));
  }

  async #field(name: string, command: PmiCommand, fields?: PmiFields): Promise<string> {
    const value = (await this.#require(command, fields)).get(name);
    if (value === undefined) throw new RdmaError('ERR_LAUNCHER', `The launcher answered ${command} without ${name}.`);
    return value;
  }

  async #require(command: PmiCommand, fields?: PmiFields): Promise<PmiMessage> {
    const reply = await this.#connection.ask(command, fields);
    if (succeeded(reply)) return reply;
    const request = fields?.key === undefined ? command : `${command} of ${fields.key}`;
    const reason = reply.get('msg') ?? `rc=${reply.get('rc')}`;
    throw new RdmaError('ERR_LAUNCHER', `The launcher refused the PMI-1 request ${request} (${reason}).`);
  }
}
