// The launcher's side of PMI-1, for ranks on one host.
import type { Duplex } from 'node:stream';
import { RdmaError } from '../base/errors.js';
import { decodeValue, formatLine, OWN_STORE, type PmiFields, type PmiMessage, PmiReader } from '../mpi/pmi/pmi-wire.js';

const MAX_KEY = 256;
const MAX_VALUE = 1024;
const ENTRIES_PER_RANK = 64;
const OK = { rc: 0 };

interface PmiEvents {
  onAbort(rank: number, status: number): void;
  /** Says whether the job has stalled. */
  onProgress(rank: number, hasMoved: boolean, waits: string): boolean;
  /** The rank is closing, and another waits for a message from it. */
  onAwaitedClose(rank: number): void;
  /** The rank is stuck, and the others have gone on without it. */
  onStuck(rank: number): void;
  onFinalize(rank: number): void;
  /** The rank broke the protocol, and its socket is closed. */
  onFault(rank: number, error: Error): void;
}

function field(request: PmiMessage, name: string): string {
  const value = request.get(name);
  if (value === undefined) throw new RdmaError('ERR_PROTOCOL', `Its ${request.get('cmd')} has no ${name}.`);
  return value;
}

export class PmiServer {
  readonly #size: number;
  readonly #events: PmiEvents;
  readonly #sockets: Duplex[] = [];
  readonly #values = new Map<string, string>();
  readonly #names = new Map<string, string>();
  readonly #waiting = new Set<number>();
  readonly #ended = new Set<number>();

  constructor(size: number, events: PmiEvents) {
    this.#size = size;
    this.#events = events;
    this.#values.set('PMI_process_mapping', `(vector,(0,1,${size}))`);
  }

  serve(rank: number, socket: Duplex): void {
    const reader = new PmiReader();
    this.#sockets[rank] = socket;
    socket
      .setEncoding('latin1')
      // How a rank ended is told by its status.
      .on('error', () => {})
      .on('drain', () => socket.resume())
      .on('data', (text: string) => {
        try {
          for (const request of reader.read(text)) this.#answer(rank, request);
        } catch (thrown) {
          socket.destroy();
          this.#events.onFault(rank, thrown as Error);
        }
      });
  }

  /** From now on barriers do not wait for this rank. */
  skip(rank: number): void {
    this.#ended.add(rank);
    this.#releaseBarrier();
  }

  #answer(rank: number, request: PmiMessage): void {
    const reply = (command: string, fields: PmiFields): void => this.#send(rank, command, fields);
    const command = request.get('cmd');
    if (command === 'init') {
      reply('response_to_init', {
        pmi_version: 1,
        pmi_subversion: 1,
        rc: field(request, 'pmi_version') === '1' ? 0 : -1,
      });
    } else if (command === 'get_maxes') {
      reply('maxes', { ...OK, kvsname_max: MAX_KEY, keylen_max: MAX_KEY, vallen_max: MAX_VALUE });
    } else if (command === 'get_my_kvsname') reply('my_kvsname', { ...OK, kvsname: OWN_STORE });
    else if (command === 'get_appnum') reply('appnum', { ...OK, appnum: 0 });
    else if (command === 'get_universe_size') reply('universe_size', { ...OK, size: this.#size });
    else if (command === 'put') reply('put_result', this.#add(this.#values, request, 'key', 'value'));
    else if (command === 'get') reply('get_result', this.#find(this.#values, request, 'key', 'value'));
    else if (command === 'publish_name') reply('publish_result', this.#add(this.#names, request, 'service', 'port'));
    else if (command === 'lookup_name') reply('lookup_result', this.#find(this.#names, request, 'service', 'port'));
    else if (command === 'finalize') {
      this.#events.onFinalize(rank);
      reply('finalize_ack', OK);
    } else if (command === 'awaited_close') {
      this.#events.onAwaitedClose(rank);
      reply('awaited_close_result', OK);
    } else if (command === 'end_rank') {
      this.#events.onStuck(Number(field(request, 'rank')));
      reply('end_rank_result', OK);
    } else if (command === 'abort') this.#events.onAbort(rank, Number(request.get('exitcode')) & 255 || 1);
    else if (command === 'progress') {
      const waits = decodeValue(field(request, 'waits'));
      reply('progress_result', { stalled: Number(this.#events.onProgress(rank, request.get('moved') === '1', waits)) });
    } else if (command === 'barrier_in') {
      this.#waiting.add(rank);
      this.#releaseBarrier();
    } else throw new RdmaError('ERR_PROTOCOL', `There is no command ${command}.`);
  }

  #add(table: Map<string, string>, request: PmiMessage, keyField: string, valueField: string): PmiFields {
    const key = field(request, keyField);
    const value = field(request, valueField);
    if (key.length >= MAX_KEY || value.length >= MAX_VALUE) return { rc: -1, msg: 'too_long' };
    if (table.size > this.#size * ENTRIES_PER_RANK) return { rc: -1, msg: 'store_full' };
    table.set(key, value);
    return OK;
  }

  #find(table: Map<string, string>, request: PmiMessage, keyField: string, valueField: string): PmiFields {
    const value = table.get(field(request, keyField));
    return value === undefined ? { rc: -1, msg: 'not_found' } : { ...OK, [valueField]: value };
  }

  #releaseBarrier(): void {
    const absent = [...this.#ended].filter((rank) => !this.#waiting.has(rank)).sort((a, b) => a - b);
    if (this.#waiting.size + absent.length < this.#size) return;
    const fields = absent.length === 0 ? OK : { ...OK, absent: absent.join(',') };
    for (const rank of this.#waiting) this.#send(rank, 'barrier_out', fields);
    this.#waiting.clear();
  }

  #send(rank: number, command: string, fields: PmiFields): void {
    const socket = this.#sockets[rank];
    if (socket.writable && !socket.write(formatLine(command, fields))) socket.pause();
  }
}
