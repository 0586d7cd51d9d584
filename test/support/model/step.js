// One step of the program on one rank: its random choices, its arrays, and the calls that it has in flight.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Memory, MIXES } from './memory.js';
import { Random } from './random.js';

const KiB = 1024;
/** Sizes at which a protocol or an algorithm may change: the powers of two, and the size of a ring's payload area. */
const THRESHOLDS = [32, 64, 256, ...[1, 2, 4, 8, 16, 32, 64, 128, 160, 256, 512, 1024].map((size) => size * KiB)];
const NEVER_MS = 3_600_000;
const TAGS_PER_STEP = 1000;

const HAVE_BLOCKING_FORMS = new Set([
  ...['send', 'recv', 'sendrecv', 'barrier', 'broadcast', 'reduce', 'allreduce', 'reduceScatter', 'scan'],
  ...['gather', 'scatter', 'allgather', 'alltoall'],
]);

export class Step {
  #tags = 0;
  #tasks = [];
  /** The calls that have not settled, for the report of a hang. */
  #pending = new Set();
  #blocks;
  #fail;

  constructor(world, index, settings) {
    this.world = world;
    this.index = index;
    this.settings = settings;
    this.maxBytes = settings.maxBytes;
    this.maxBurst = settings.maxBurst;
    /** Every rank makes the same draws from this one, also for communicators that it is not in. */
    this.common = new Random(settings.seed, index);
    /** For what the ranks need not agree on. */
    this.own = new Random(settings.seed, index, world.rank);
    this.memory = new Memory(world, this.own, this.common.pick(MIXES));
    const blocks = this.own.pick([() => false, () => true, () => this.own.oneIn(2)]);
    this.#blocks = () => blocks() && settings.blocking;
  }

  /** A number of elements, the same on every rank. Some thresholds of a collective grow with its number of `ranks`. */
  drawCount(Type, { ranks = 1, maxBytes = this.maxBytes } = {}) {
    const { common } = this;
    const elementBytes = Type.BYTES_PER_ELEMENT;
    const limit = Math.floor(maxBytes / elementBytes);
    const shape = common.below(10);
    if (shape < 2) return common.below(Math.min(limit, 72 / elementBytes) + 1);
    if (shape < 4) return common.below(Math.min(limit, 2 ** common.below(24)) + 1);
    const { eagerLimit = common.pick([8 * KiB, 16 * KiB]) } = this.settings;
    const threshold = shape < 5 ? eagerLimit : common.pick(THRESHOLDS) * common.pick([1, ranks]);
    const count = Math.floor(threshold / elementBytes) + common.pick([0, 0, 1, -1, ranks, -ranks, 7, -31]);
    return count >= 0 && count <= limit ? count : common.below(limit + 1);
  }

  /** A tag that no other part of the program uses, so that a receive from any source can match only one sender. */
  newTag() {
    return (this.index + 1) * TAGS_PER_STEP + this.#tags++;
  }

  /** Starts a task, which makes its first call before this returns. */
  start({ run }, { mayBlock = false } = {}) {
    let latest;
    const call = (target, method, args, options, limits = { mayBlock }) => {
      const blocking = limits.mayBlock && HAVE_BLOCKING_FORMS.has(method) && this.#blocks();
      const name = blocking ? `${method}Sync` : method;
      const made = { target, name, args, options: { ...options, ...this.#waitOptions(blocking) } };
      return this.#call(made).finally(() => {
        latest = made;
      });
    };
    const task = run(call).catch((cause) => {
      this.#fail(`${cause.message}\nin ${latest ? this.#describe(latest) : 'no call'}`, cause);
    });
    this.#tasks.push(task);
    return task;
  }

  /** Now and then lets transfers move between two calls, so that a message may come before or after its receive. */
  async pause() {
    const choice = this.own.below(40);
    if (choice === 0) await sleep(1);
    else if (choice < 5) await nextTurn();
    else if (choice < 9) this.world.progress();
  }

  async waitAll() {
    await Promise.all(this.#tasks);
  }

  /** Runs the step's body and checks its guard bytes. Rejects at the first wrong result, or if the step hangs. */
  run(body) {
    const { seed, hangMs } = this.settings;
    let timer;
    return new Promise((resolve, reject) => {
      this.#fail = (text, cause) =>
        reject(new Error(`Seed ${seed}, step ${this.index}, rank ${this.world.rank}: ${text}`, { cause }));
      timer = setTimeout(() => {
        this.#fail(`after ${hangMs} ms it still waits for\n${[...this.#pending].map(this.#describe).join('\n')}`);
      }, hangMs);
      body()
        .then(() => this.waitAll())
        // One detach changes how V8 compiles every typed array access, so even seeds never detach.
        .then(() => this.memory.release({ detach: seed % 2 === 1 }))
        .then(resolve, (cause) => this.#fail(cause.message, cause));
    }).finally(() => clearTimeout(timer));
  }

  async #call(made) {
    const { target, name, args, options } = made;
    this.settings.trace?.(`step ${this.index}, rank ${this.world.rank}: ${this.#describe(made)}`);
    this.#pending.add(made);
    try {
      const result = target[name](...args, options);
      if (name.endsWith('Sync') && result instanceof Promise) throw new Error('A blocking call returned a promise');
      return await result;
    } finally {
      this.#pending.delete(made);
    }
  }

  /** None of these ever fires, but each may take a call off its short path. */
  #waitOptions(blocking) {
    const choice = this.own.below(6);
    if (choice === 0) return { timeoutMs: NEVER_MS };
    return choice === 1 && !blocking ? { signal: new AbortController().signal } : {};
  }

  #describe = ({ target, name, args, options }) => {
    const show = (value) => (ArrayBuffer.isView(value) ? this.memory.describe(value) : (value?.name ?? String(value)));
    const named = Object.entries(options).map(([key, value]) => `${key}: ${key === 'counts' ? value : show(value)}`);
    const where = target.size === undefined ? '' : ` as rank ${target.rank} of ${target.size}`;
    return `${name}(${[...args.map(show), `{ ${named.join(', ')} }`].join(', ')})${where}`;
  };
}
