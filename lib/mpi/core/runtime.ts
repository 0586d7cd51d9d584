import type { Pool } from '../../memory/pool.js';
import type { Mapping, Rma } from '../transport/transport.js';
import { Calls } from './calls.js';
import { Canceller } from './cancel.js';
import type { Engine } from './engine.js';
import { type Meters, newMeters } from './meters.js';
import { ResilientCalls } from './resilient-calls.js';

/** What all the communicators of one rank share. */
export class Runtime {
  readonly canceller: Canceller;
  readonly calls: Calls;
  readonly meters: Meters = newMeters();
  readonly resilient: ResilientCalls;
  /** The tasks of `map` that have a time limit and are still running on other ranks. */
  readonly runningTasks = new Set<{ readonly worldRank: number; readonly isOverdue: boolean }>();
  /** Set if another rank of this host shares memory with us. */
  readonly mapping: Mapping | undefined;
  /** Set if some rank is reached through a NIC. It can reach any rank that `hasVerbs`. */
  readonly rma: Rma | undefined;

  /** The engine has its transports. `hostOf` takes a rank of the world, and is given if any two share memory. */
  constructor(
    readonly engine: Engine,
    readonly pool: Pool,
    readonly hostOf: ((rank: number) => number) | undefined,
    readonly hasVerbs: (rank: number) => boolean = () => true,
    /** Which host a rank is on, whatever the transport. */
    readonly machineOf: (rank: number) => number = hostOf ?? (() => 0),
  ) {
    this.canceller = new Canceller(engine);
    this.calls = new Calls(engine, this.canceller);
    this.resilient = new ResilientCalls(engine);
    this.mapping = engine.transports.find(({ mapping }) => mapping !== undefined)?.mapping;
    this.rma = engine.transports.find(({ rma }) => rma !== undefined)?.rma;
  }

  /** It changes whenever a call begins, or a message or a transfer moves. */
  get activity(): number {
    let sum = this.engine.pollerSteps;
    for (const { calls } of Object.values(this.meters)) sum += calls;
    for (const { sent, received, steps } of this.engine.endpoints) sum += sent + received + steps;
    return sum;
  }

  /** Whether that is another rank which shares memory with us. */
  isLocalPeer(peer: number): boolean {
    const { hostOf, engine } = this;
    return hostOf !== undefined && peer !== engine.rank && hostOf(peer) === hostOf(engine.rank);
  }
}
