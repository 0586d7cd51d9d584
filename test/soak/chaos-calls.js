// Random calls in random order, most of them wrong or badly timed. Each may fail, but only with an RdmaError.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { createPool, openDevice, RdmaError } from '../../dist/index.js';
import { bootLwk } from '../../dist/lwk/index.js';
import { IN_GUEST, KiB, MiB } from './common.js';

const LARGEST = IN_GUEST ? 128 * KiB : MiB;
const KEPT = 6;

export class Chaos {
  counts = { calls: 0, refused: 0, settled: 0 };
  /** The latest things of each kind, closed or not. */
  #things = {
    device: [],
    pool: [],
    buffer: [],
    pair: [],
    remote: [],
    closable: [],
    communicator: [],
    window: [],
    controller: [],
  };
  #random;
  #world;
  #calls;

  /** A worker has no world. */
  constructor(random, world) {
    this.#random = random;
    this.#world = world;
    const weighted = [
      ...this.#memoryCalls(),
      ...(world ? this.#worldCalls() : []),
      ...(IN_GUEST ? this.#deviceCalls() : []),
    ];
    this.#calls = weighted.flatMap(([weight, call]) => Array(weight).fill(call));
  }

  async run(calls) {
    for (let left = calls; left > 0; left--) {
      this.counts.calls++;
      try {
        Promise.resolve(this.#random.pick(this.#calls)()).then(() => this.counts.settled++, this.#refused);
      } catch (error) {
        this.#refused(error);
      }
      if (this.#random(6) === 0) await (this.#random(20) === 0 ? sleep(2) : nextTurn());
    }
  }

  async openWindow() {
    this.#keep('window', await this.#world.createWindow(this.#keep('buffer', this.#world.alloc(LARGEST))));
  }

  #refused = (error) => {
    if (!(error instanceof RdmaError)) throw error;
    this.counts.refused++;
  };

  #keep(kind, thing) {
    const things = this.#things[kind];
    if (things.unshift(thing) > KEPT) things.pop();
    return thing;
  }

  /** The latest are the likeliest. With none, the call gets `undefined`, or is not made. */
  #any(kind) {
    const things = this.#things[kind];
    return things[this.#random(1 + this.#random(things.length || 1))];
  }

  #wait() {
    const choice = this.#random(6);
    if (choice === 0) return { timeoutMs: this.#random(30) };
    return choice === 1 ? { signal: this.#keep('controller', new AbortController()).signal } : {};
  }

  #memoryCalls() {
    const random = this.#random;
    const size = () => 8 * random.size(LARGEST / 8);
    const buffer = () => this.#any('buffer');
    const pool = () => (this.#world && random(2) ? this.#world.pool : this.#any('pool'));
    /** JavaScript's own refusals are not ours to judge. */
    const meddle = (change) => () => {
      try {
        change(buffer().buffer);
      } catch {}
    };
    return [
      [
        2,
        () =>
          this.#keep(
            'pool',
            createPool({
              device: this.#any('device'),
              size: MiB,
              maxSize: 8 * MiB,
              ...(this.#things.device.length > 0 && { remoteAccess: 'read-write' }),
            }),
          ),
      ],
      [12, () => this.#keep('buffer', pool()?.alloc(Float64Array, size() / 8))],
      [3, () => this.#keep('buffer', new Float64Array(size() / 8))],
      [3, () => this.#keep('buffer', new Float64Array(new ArrayBuffer(size(), { maxByteLength: LARGEST })))],
      [1, () => this.#keep('buffer', new Float64Array(new SharedArrayBuffer(size())))],
      [5, () => pool()?.free(buffer())],
      [3, meddle((memory) => structuredClone(memory, { transfer: [memory] }))],
      [3, meddle((memory) => memory.resize(random(2) ? 0 : size()))],
      [3, meddle((memory) => new Uint8Array(memory).fill(1))],
      [1, () => this.#any('pool')?.close()],
      [2, () => this.#any('closable')?.close()],
      [2, () => this.#any('controller')?.abort()],
      [1, () => random(8) === 0 && globalThis.gc()],
    ];
  }

  #worldCalls() {
    const [random, world] = [this.#random, this.#world];
    const buffer = () => this.#any('buffer');
    const on = () => (random(3) === 0 && this.#any('communicator')) || world;
    const peer = () => (random(8) === 0 ? world.rank : 1 - world.rank);
    // A timeout that meets a transfer ends the link, and with it most of the interest.
    const gently = () => (random(200) === 0 ? this.#wait() : {});
    return [
      [12, () => on().send(buffer(), { to: peer(), tag: random(2), ...this.#wait() })],
      [8, () => on().recv(buffer(), { from: peer(), ...gently() })],
      [
        4,
        () =>
          on()
            .recvNew(gently())
            .then(({ data }) => this.#keep('buffer', data)),
      ],
      [1, () => on().probe(this.#wait())],
      [2, () => on().sendrecv(buffer(), buffer(), { to: peer(), ...gently() })],
      [3, () => on().allreduce(this.#keep('buffer', world.alloc(Float64Array, LARGEST / 16)), gently())],
      [1, () => on().broadcast(buffer(), gently())],
      [1, () => world.dup().then((copy) => this.#keep('communicator', copy))],
      [1, () => this.#any('communicator')?.close()],
      [4, () => world.progress()],
      [1, () => random(4) === 0 && this.openWindow()],
      [3, () => this.#any('window')?.put(buffer(), { to: peer(), ...gently() })],
      [3, () => this.#any('window')?.get(buffer(), { from: peer(), ...gently() })],
      [1, () => this.#any('window')?.fetchAdd(1, { rank: peer(), offset: random(16) })],
      [1, () => this.#any('window')?.compareSwap(0, 1, { rank: peer() })],
      [1, () => this.#any('window')?.fence(gently())],
      [1, () => random(20) === 0 && this.#any('window')?.close()],
    ];
  }

  #deviceCalls() {
    const random = this.#random;
    const [buffer, pair, remote] = ['buffer', 'pair', 'remote'].map((kind) => () => this.#any(kind));
    const device = () => this.#any('device') ?? this.#keep('device', openDevice());
    const renew = () => {
      this.#things.device.pop()?.close();
      this.#keep('pool', createPool({ device: device(), size: MiB, remoteAccess: 'read-write' }));
    };
    const connect = () => {
      const [a, b] = [device().createQueuePair(), device().createQueuePair()];
      a.connect(this.#keep('pair', b).address);
      b.connect(this.#keep('pair', a).address);
    };
    const boot = async () =>
      this.#keep('pool', await bootLwk({ device: device(), size: 2 * MiB, remoteAccess: 'read-write' }));
    const register = () => {
      const region = device().registerMemory(buffer(), { remoteAccess: 'read-write' });
      this.#keep('remote', this.#keep('closable', region));
    };
    const grant = () => {
      const pool = this.#any('pool');
      const granted = pool?.grant(this.#keep('buffer', pool.alloc(LARGEST)), { remoteAccess: 'read-write' });
      this.#keep('remote', this.#keep('closable', granted)?.remote);
    };
    const expose = () => {
      const pool = this.#any('pool');
      this.#keep('remote', pool?.register(this.#keep('buffer', pool.alloc(LARGEST))));
    };
    return [
      [1, () => random(4) === 0 && renew()],
      [1, () => random(4) === 0 && boot()],
      [5, connect],
      [2, register],
      [4, expose],
      [6, () => pair()?.write(buffer(), remote(), this.#wait())],
      [6, () => pair()?.read(buffer(), remote(), this.#wait())],
      [4, () => pair()?.send(buffer(), this.#wait())],
      [4, () => pair()?.recv(buffer(), this.#wait())],
      [2, grant],
      [2, () => pair()?.fetchAdd(remote(), 1, this.#wait())],
      [1, () => pair()?.compareSwap(remote(), 0, 1, this.#wait())],
      [1, () => pair()?.ping(this.#wait())],
      [1, () => pair()?.close()],
    ];
  }
}
