// Many ranks in one process, over links whose packets take seeded random times. It tests logic, and shows no speed.
import { RdmaError, toRdmaError } from '../../dist/base/errors.js';
import { createPool } from '../../dist/index.js';
import { Span } from '../../dist/memory/span.js';
import { Communicator } from '../../dist/mpi/communicator.js';
import { Engine } from '../../dist/mpi/engine.js';
import { Group } from '../../dist/mpi/group.js';
import { Job } from '../../dist/mpi/job.js';

/** Gives a function that returns an integer from 0 up to its argument. */
export function seededRandom(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  return (end) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) % end;
  };
}

/** Time passes in ticks: one for each turn of the event loop, while anything is on its way. */
class Network {
  links = [];
  now = 0;
  #due = new Map();
  #ticking = false;

  constructor({ seed, maxDelay, eagerLimit }) {
    this.random = seededRandom(seed);
    this.maxDelay = maxDelay;
    this.eagerLimit = eagerLimit;
  }

  get quiet() {
    return this.#due.size === 0 && this.links.every((link) => link.arrived.length === 0);
  }

  /** Has `link` run `event` in a poll after a random time, but not before `earliest`. Returns that time. */
  post(link, event, earliest = 0) {
    const time = Math.max(earliest, this.now + 1 + this.random(this.maxDelay + 1));
    if (!this.#due.has(time)) this.#due.set(time, []);
    this.#due.get(time).push(link, event);
    this.#keepTicking();
    return time;
  }

  tick() {
    const events = this.#due.get(++this.now) ?? [];
    this.#due.delete(this.now);
    for (let i = 0; i < events.length; i += 2) events[i].arrive(events[i + 1]);
  }

  #keepTicking() {
    if (this.#ticking || this.#due.size === 0) return;
    this.#ticking = true;
    setImmediate(() => {
      this.#ticking = false;
      this.tick();
      this.#keepTicking();
    });
  }
}

function rankFailed(rank) {
  return new RdmaError('ERR_RANK_FAILED', `Rank ${rank} has failed.`, { rank });
}

/** See lib/mpi/link.ts. An offered message is read only when its pull ends, so a buffer that is reused early shows. */
class SimulatedLink {
  spinMs = 0;
  arrived = [];
  /** How many messages it has sent, of each kind. */
  sent = { eager: 0, offered: 0 };
  closed = false;
  #network;
  #rank;
  #inbox;
  /** For each peer that it has sent to, when the latest message arrives. */
  #latest = new Map();
  /** Sends and pulls that have not ended. */
  #pending = new Set();
  /** For each paused peer, the deliveries that wait. */
  #held = new Map();
  #failed = new Set();

  constructor(network, rank, inbox) {
    this.#network = network;
    this.#rank = rank;
    this.#inbox = inbox;
  }

  /** The ranks that it has sent to. */
  get peers() {
    return [...this.#latest.keys()];
  }

  get pending() {
    return this.#pending.size;
  }

  /** Now and then it has no room, as a real link has none. */
  trySend(envelope, base, offset) {
    if (envelope.bytes > this.#network.eagerLimit || this.#failed.has(envelope.peer)) return false;
    return (
      this.#network.random(8) > 0 && this.#sendEager(envelope, new Span(base, offset, envelope.bytes)) === undefined
    );
  }

  send(envelope, span, done) {
    const { peer } = envelope;
    if (envelope.bytes <= this.#network.eagerLimit) return done(this.#sendEager(envelope, span));
    const send = this.#begin(peer, done);
    const receiver = this.#network.links[peer];
    const answer = (error) => this.#network.post(this, () => this.#end(send, error));
    const pull = (into, pulled) => {
      const read = receiver.#begin(this.#rank, pulled);
      this.#network.post(receiver, () => {
        if (!receiver.#pending.has(read)) return;
        if (!this.#pending.has(send)) return receiver.#lose(this.#rank, rankFailed(this.#rank));
        const error = copy(into, span);
        answer(error);
        receiver.#end(read, error);
      });
    };
    const offer = { ...envelope, peer: this.#rank, pull, decline: () => answer() };
    this.sent.offered++;
    this.#transmit(peer, (inbox) => inbox.receiveOffer(offer));
  }

  arrive(event) {
    if (this.closed) return;
    this.arrived.push(event);
    this.#inbox.wake();
  }

  poll() {
    if (this.arrived.length === 0) return false;
    for (const event of this.arrived.splice(0)) if (!this.closed) event();
    return true;
  }

  sleep() {}

  probe(peer) {
    if (this.#network.links[peer].closed) this.learnOfFailure(peer);
    return false;
  }

  pause(peer) {
    if (!this.#held.has(peer)) this.#held.set(peer, { paused: true, deliveries: [] });
    this.#held.get(peer).paused = true;
  }

  resume(peer) {
    const held = this.#held.get(peer);
    if (held === undefined) return;
    held.paused = false;
    this.arrive(() => {
      while (!held.paused && held.deliveries.length > 0 && !this.#failed.has(peer))
        held.deliveries.shift()(this.#inbox);
      if (!held.paused && this.#held.get(peer) === held) this.#held.delete(peer);
    });
  }

  disconnect(peer, error) {
    this.#lose(peer, error);
    this.#network.links[peer].learnOfFailure(this.#rank);
  }

  close(error) {
    this.closed = true;
    this.arrived = [];
    for (const transfer of this.#pending) this.#end(transfer, error);
  }

  learnOfFailure(peer) {
    const sentLast = this.#network.links[peer].#latest.get(this.#rank);
    this.#network.post(this, () => this.#lose(peer, rankFailed(peer)), sentLast);
  }

  #sendEager(envelope, span) {
    const payload = envelope.bytes === 0 ? 0 : Buffer.allocUnsafe(envelope.bytes);
    const error = envelope.bytes === 0 ? undefined : copy(new Span(payload, 0, envelope.bytes), span);
    if (error !== undefined) return error;
    const { context, tag, bytes, signature, count } = envelope;
    const received = { peer: this.#rank, context, tag, bytes, signature, count };
    this.sent.eager++;
    this.#transmit(envelope.peer, (inbox) => inbox.receiveEager(received, payload, 0));
    return undefined;
  }

  #transmit(peer, delivery) {
    const receiver = this.#network.links[peer];
    const time = this.#network.post(receiver, () => receiver.#deliver(this.#rank, delivery), this.#latest.get(peer));
    this.#latest.set(peer, time);
    if (receiver.closed) this.learnOfFailure(peer);
  }

  #deliver(peer, delivery) {
    if (this.#failed.has(peer)) return;
    if (this.#held.has(peer)) this.#held.get(peer).deliveries.push(delivery);
    else delivery(this.#inbox);
  }

  #begin(peer, done) {
    const transfer = { peer, done };
    this.#pending.add(transfer);
    return transfer;
  }

  #end(transfer, error) {
    if (this.#pending.delete(transfer)) transfer.done(error);
  }

  #lose(peer, error) {
    if (this.#failed.has(peer)) return;
    this.#failed.add(peer);
    for (const transfer of this.#pending) if (transfer.peer === peer) this.#end(transfer, error);
    this.#inbox.failPeer(peer, error);
  }
}

function copy(into, from) {
  try {
    into.fill(from);
    return undefined;
  } catch (thrown) {
    return toRdmaError(thrown);
  }
}

/**
 * Makes `size` communicators, which share one pool. Messages of up to `eagerLimit` bytes are eager, and a packet takes
 * up to `maxDelay` ticks more than the least. With `hostOf`, collectives go in two levels.
 */
function simulate(size, { seed = 1, eagerLimit = 64, maxDelay = 3, poolSize = '16MiB', hostOf } = {}) {
  const network = new Network({ seed, maxDelay, eagerLimit });
  const pool = createPool({ size: poolSize, maxSize: '1GiB', detachOnFree: false });
  const ranks = Array.from({ length: size }, (_, rank) => {
    const engine = new Engine(rank, size);
    const link = new SimulatedLink(network, rank, engine);
    network.links.push(link);
    engine.attach([link], () => link);
    const job = new Job(engine, pool);
    job.locality = hostOf && { hostOf };
    return new Communicator(job, new Group(rank, size));
  });
  const turn = () => new Promise((resolve) => setImmediate(resolve));
  const start = (program) => ranks.map(async (world) => program(world));
  return {
    ranks,
    pool,
    links: network.links,
    /** Runs a program on every rank, and gives their results. */
    run: (program) => Promise.all(start(program)),
    /** The same, but gives each rank's error, or undefined where there was none. */
    errors: async (program) => (await Promise.allSettled(start(program))).map(({ reason }) => reason),
    /** Lets time pass without yielding, for ranks that call `progress`. */
    tick: () => network.tick(),
    /** Waits for a random few turns of the event loop. */
    async dawdle() {
      for (let turns = network.random(2 * maxDelay + 2); turns > 0; turns--) await turn();
    },
    /** Waits until nothing is on its way. */
    async drain() {
      for (let calm = 0; calm < 3; calm = network.quiet && !ranks.some(({ job }) => job.engine.active) ? calm + 1 : 0) {
        await turn();
      }
    },
    /** Ends a rank. The `witnesses` learn of it soon, and any other rank once it sends to it. */
    kill(rank, witnesses = ranks.keys()) {
      ranks[rank].job.engine.fail(rankFailed(rank));
      for (const witness of witnesses) if (witness !== rank) network.links[witness].learnOfFailure(rank);
    },
    close() {
      for (const { job } of ranks) job.engine.fail(new RdmaError('ERR_CLOSED', 'The simulation is over.'));
      pool.close();
    },
  };
}

/** Gives `body` a simulation, and closes it afterwards. */
export async function withSimulation(size, options, body) {
  const simulation = simulate(size, options);
  try {
    return await body(simulation);
  } finally {
    simulation.close();
  }
}
