// Many ranks in one process, over a transport whose packets take seeded random times. It tests logic, and shows no speed.
import assert from 'node:assert/strict';
import { core } from '../../dist/base/core-addon.js';
import { RdmaError } from '../../dist/base/errors.js';
import { createPool } from '../../dist/index.js';
import { Span } from '../../dist/memory/span.js';
import { detachedError } from '../../dist/memory/views.js';
import { CollectiveContext } from '../../dist/mpi/collectives/context.js';
import { Communicator } from '../../dist/mpi/communicator.js';
import { Engine } from '../../dist/mpi/core/engine.js';
import { blankRts } from '../../dist/mpi/core/request.js';
import { Runtime } from '../../dist/mpi/core/runtime.js';
import { COLLECTIVE_MEMORY_BYTES, NO_REGION, Outcome } from '../../dist/mpi/transport/transport.js';
import { Windows } from '../../dist/mpi/windows/create.js';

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
  transports = [];
  now = 0;
  #due = new Map();
  #ticking = false;

  constructor({ seed, maxDelay, eagerLimit }) {
    this.random = seededRandom(seed);
    this.maxDelay = maxDelay;
    this.eagerLimit = eagerLimit;
  }

  get quiet() {
    return this.#due.size === 0 && this.transports.every(({ arrived }) => arrived.length === 0);
  }

  /** Has `transport` run `event` in a poll after a random time, but not before `earliest`. Returns that time. */
  post(transport, event, earliest = 0) {
    const time = Math.max(earliest, this.now + 1 + this.random(this.maxDelay + 1));
    if (!this.#due.has(time)) this.#due.set(time, []);
    this.#due.get(time).push(transport, event);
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

/**
 * One rank's traffic with one peer. Like a real connection it may take a while to open, and now and then has no room.
 * The bytes of a rendezvous are read only when its get ends, so a buffer that is reused early shows.
 */
class SimulatedConnection {
  eagerLimit = -1;
  /** When our latest message arrives, once we have sent any. */
  lastArrival = undefined;
  #transport;
  #network;
  #peer;
  #ended = false;
  #full = false;
  #paused = false;
  /** The deliveries that a pause holds back. */
  #held = [];
  /** What the peer reads for each send in flight, by handle. Only `revoke` changes it. */
  #exposed = new Map();

  constructor(transport, peer) {
    this.#transport = transport;
    this.#network = transport.network;
    this.#peer = peer;
  }

  get #remote() {
    return this.#network.transports[this.#peer].connectionTo(this.#transport.rank);
  }

  get #endpoint() {
    return this.#transport.callbacks.endpointOf(this.#peer);
  }

  open() {
    const open = () => {
      this.eagerLimit = this.#network.eagerLimit;
    };
    if (this.#network.random(2) === 0) open();
    else this.#flushAfter(open);
  }

  sendEager(envelope, span) {
    if (!this.#hasRoom()) return Outcome.NoRoom;
    const payload = Span.of('payload', Buffer.allocUnsafe(envelope.bytes));
    if (!span.read(0, envelope.bytes, payload)) return Outcome.Detached;
    const received = this.#asReceived(envelope);
    this.#transport.sent.eager++;
    this.#transmit((callbacks) => callbacks.onEager(received, payload, 0));
    return Outcome.Sent;
  }

  sendRts(send) {
    if (!this.#hasRoom()) return false;
    const { handle, revocable, span } = send;
    const rts = { ...blankRts(), ...this.#asReceived(send), remoteHandle: handle, revocable };
    this.#exposed.set(handle, { span, revocable });
    this.#transport.sent.rts++;
    this.#transmit((callbacks) => callbacks.onRts(rts));
    return true;
  }

  commit() {}

  get(receive) {
    this.#later(() => {
      const source = this.#remote.#exposed.get(receive.remoteHandle);
      if (source === undefined) return this.fail();
      const error = source.span.read(0, receive.bytes, receive.span) ? undefined : detachedError();
      this.#sendFin(receive.remoteHandle, error);
      this.#endpoint.finish(receive, error);
    });
  }

  discard(remoteHandle) {
    this.#sendFin(remoteHandle, undefined);
  }

  revoke({ handle, span }) {
    const exposed = this.#exposed.get(handle);
    assert(exposed.revocable, 'a send was revoked whose RTS did not allow it');
    exposed.span = span;
  }

  pause(paused) {
    this.#paused = paused;
    if (!paused) this.#transport.arrive(() => this.#deliverHeld());
  }

  end() {
    this.#ended = true;
    this.#held = [];
    this.#exposed.clear();
  }

  fail() {
    this.#transport.callbacks.failPeer(this.#peer, rankFailed(this.#peer));
  }

  /** The news comes behind the peer's last message. */
  learnOfFailure() {
    this.#later(() => this.fail(), this.#remote.lastArrival);
  }

  #later(event, earliest) {
    return this.#network.post(this.#transport, () => this.#ended || event(), earliest);
  }

  #flushAfter(change) {
    this.#later(() => {
      change();
      this.#endpoint.flush();
    });
  }

  #hasRoom() {
    if (!this.#full && this.#network.random(8) === 0) {
      this.#full = true;
      this.#flushAfter(() => {
        this.#full = false;
      });
    }
    return !this.#full;
  }

  #asReceived({ context, tag, bytes, signature, count }) {
    return { peer: this.#transport.rank, context, tag, bytes, signature, count };
  }

  #transmit(delivery) {
    const remote = this.#remote;
    this.lastArrival = remote.#later(() => {
      remote.#held.push(delivery);
      remote.#deliverHeld();
    }, this.lastArrival);
    if (remote.#transport.closed) this.learnOfFailure();
  }

  #deliverHeld() {
    while (!this.#paused && this.#held.length > 0) this.#held.shift()(this.#transport.callbacks);
  }

  #sendFin(handle, error) {
    const sender = this.#remote;
    sender.#later(() => {
      assert(sender.#exposed.delete(handle), 'a rendezvous was ended twice');
      sender.#endpoint.finish(sender.#endpoint.find(handle), error);
    });
  }
}

/**
 * The memory that the ranks of a host share. As between processes, a peer's comes a while after it is given, only what has
 * been shared has an address, and a rank that sleeps sees nothing until its doorbell has rung.
 */
class SimulatedMapping {
  /** The bytes of peers' arrays that it has mapped. */
  mappedBytes = 0;
  #transport;
  #heap;
  /** By peer: its collective memory, and the addresses of the regions that it has shared. */
  #received = new Map();
  #regions = new Map();

  constructor(transport, heap) {
    const bytes = new Uint8Array(COLLECTIVE_MEMORY_BYTES);
    this.collectiveMemory = { bytes, address: core().addressOf(bytes) };
    this.#transport = transport;
    this.#heap = heap;
  }

  peerOf(rank) {
    const { network, callbacks, rank: self } = this.#transport;
    const remote = network.transports[rank];
    const hasFailed = () => callbacks.endpointOf(rank).error !== undefined;
    this.#transport.connectionTo(rank).lastArrival ??= 0;
    network.post(remote, () => remote.mapping.#received.set(self, this.collectiveMemory));
    if (remote.closed) this.#transport.connectionTo(rank).learnOfFailure();
    return {
      collectiveMemory: () => this.#received.get(rank),
      share: ({ extent }) => {
        if (extent?.owner !== this.#heap) return NO_REGION;
        remote.mapping.#regions.set(`${self} ${extent.region.index}`, extent.address - extent.offset);
        return extent.region.index;
      },
      addressOf: (region, offset, bytes) => {
        this.mappedBytes += bytes;
        return this.#regions.get(`${rank} ${region}`) + offset || 0;
      },
      enter: () => !hasFailed(),
      leave: () => {},
      asleepFlag: core().addressOf(remote.asleep),
      wake: () => {
        if (remote.asleep[0] === 1) network.post(remote, () => {});
        remote.asleep[0] = 0;
      },
    };
  }

  whenIdle(_peers, then) {
    if (this.#transport.closed || this.#transport.network.random(2) === 0) then();
    else setImmediate(then);
  }
}

/** See lib/mpi/transport/transport.ts. */
class SimulatedTransport {
  spinMs = 0;
  pollsPerTick = 1;
  pollsPerCall = 1;
  arrived = [];
  /** How many messages it has sent, of each kind. */
  sent = { eager: 0, rts: 0 };
  closed = false;
  asleep = new Int32Array(1);
  mapping = undefined;
  #connections = new Map();

  constructor(network, rank, callbacks) {
    this.network = network;
    this.rank = rank;
    this.callbacks = callbacks;
  }

  /** The ranks that it has sent to. */
  get peers() {
    return [...this.#connections].filter(([, { lastArrival }]) => lastArrival !== undefined).map(([peer]) => peer);
  }

  connectionTo(peer) {
    if (!this.#connections.has(peer)) this.#connections.set(peer, new SimulatedConnection(this, peer));
    return this.#connections.get(peer);
  }

  arrive(event) {
    if (this.closed) return;
    this.arrived.push(event);
    this.callbacks.wake();
  }

  poll() {
    if (this.arrived.length === 0) return false;
    for (const event of this.arrived.splice(0)) if (!this.closed) event();
    return true;
  }

  sleep() {
    this.asleep[0] = 1;
  }

  probe(peer) {
    if (this.network.transports[peer].closed) this.connectionTo(peer).learnOfFailure();
    return false;
  }

  lastHeard() {
    return 0;
  }

  disconnect(peer, _error, quiet) {
    this.connectionTo(peer).end();
    this.network.transports[peer].connectionTo(this.rank).learnOfFailure();
    quiet();
  }

  close(_error, _orderly, quiet) {
    this.closed = true;
    this.arrived = [];
    for (const connection of this.#connections.values()) connection.end();
    quiet();
  }
}

/** The world of a rank whose engine has its transports. It has no launcher and no failure detector. */
export function communicatorOf(engine, pool, { hostOf, thresholds } = {}) {
  const runtime = new Runtime(engine, pool, hostOf);
  return new Communicator(CollectiveContext.ofWorld(runtime, thresholds), new Windows(runtime));
}

/**
 * Makes `size` communicators, which share one pool. Messages of up to `eagerLimit` bytes are eager, and a packet takes
 * up to `maxDelay` ticks more than the least. With `hostOf`, the ranks of a host share memory for their collectives.
 */
function simulate(size, { seed = 1, eagerLimit = 64, maxDelay = 3, poolSize = '16MiB', hostOf, thresholds } = {}) {
  const network = new Network({ seed, maxDelay, eagerLimit });
  const { transports } = network;
  const pool = createPool({ size: poolSize, maxSize: '1GiB', detachOnFree: false });
  const engines = Array.from({ length: size }, (_, rank) => new Engine(rank, size));
  const ranks = engines.map((engine) => {
    const transport = new SimulatedTransport(network, engine.rank, engine);
    const isLocalPeer = ({ rank }) => rank !== engine.rank && hostOf(rank) === hostOf(engine.rank);
    if (hostOf !== undefined && engines.some(isLocalPeer))
      transport.mapping = new SimulatedMapping(transport, pool.heap);
    transports.push(transport);
    engine.attach([transport], () => transport);
    return communicatorOf(engine, pool, { hostOf, thresholds });
  });
  const turn = () => new Promise((resolve) => setImmediate(resolve));
  const start = (program) => ranks.map(async (world) => program(world));
  return {
    ranks,
    pool,
    engines,
    transports,
    /** The ranks that have a send queued or a transfer in flight. */
    transferring: () =>
      engines
        .filter(({ endpoints }) => endpoints.some((each) => each.hasQueuedSends || each.hasTransfers))
        .map(({ rank }) => rank),
    /** The ranks that hold unexpected messages. */
    holding: () => engines.filter(({ flowControl }) => flowControl.heldBytes !== 0).map(({ rank }) => rank),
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
      for (let calm = 0; calm < 3; calm = network.quiet && !engines.some(({ active }) => active) ? calm + 1 : 0) {
        await turn();
      }
    },
    /** Ends a rank. The `witnesses` learn of it soon, and any other rank once it sends to it. */
    kill(rank, witnesses = ranks.keys()) {
      engines[rank].fail(rankFailed(rank));
      for (const witness of witnesses) if (witness !== rank) transports[witness].connectionTo(rank).learnOfFailure();
    },
    close() {
      for (const engine of engines) engine.fail(new RdmaError('ERR_CLOSED', 'The simulation is over.'));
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
