// Where an allreduce's memory comes from. In the paper's variants the user's arrays are registered once, and only the
// scratch differs. `ordinary` leaves all registration to the library.
import { core } from '../../base/core-addon.js';
import { native } from '../../base/errors.js';
import { KiB, MiB, roundUp } from '../../base/size.js';
import { bootLwk, type LwkOptions } from '../../lwk/boot.js';
import type { Lwk } from '../../lwk/lwk.js';
import type { Extent } from '../../memory/extent.js';
import type { Pool } from '../../memory/pool.js';
import { Span } from '../../memory/span.js';
import { poolAllocator, type ScratchAllocator } from '../../mpi/collectives/scratch.js';
import { Device } from '../../verbs/device.js';
import type { MemoryRegion } from '../../verbs/memory-region.js';
import { Unavailable } from '../measure.js';
import { type Stopwatch, timeLwk } from '../overheads.js';
import type { Session } from './session.js';

/** Whole pages of any size, and more than the small scratch that a world keeps. */
const GRAIN = 64 * KiB;
/** The library registers ordinary arrays in fragments, so this much room under the memlock limit serves any size. */
const ROOM_FOR_FRAGMENTS = 2 * MiB;
const READABLE = { remoteAccess: 'read' } as const;

/** One variant's memory, for calls of up to some size. It lends one piece of scratch at a time. */
export interface Kit {
  /** The input, and then the output. */
  readonly arrays: Float64Array;
  readonly scratch: ScratchAllocator;
  readonly lwk?: Lwk;
  /** Throws if the memlock limit has no room for what the library registers during a call of this size. */
  tryPinning?(bytes: number): void;
  /** Does the work that a call has put off, which would otherwise fall into another variant's time. */
  settle?(): void;
}

interface Variant {
  readonly bootsLwk: boolean;
  /** What each piece of scratch must add to the counters. Missing where the library decides what to register. */
  readonly cost?: { readonly registrations: number; readonly offloads: number };
  open(session: Session, room: number, stopwatch: Stopwatch): Kit | Promise<Kit>;
}

const FREE = { registrations: 0, offloads: 0 };

/** The bytes of one array. A call takes no more scratch than that. */
export function roomFor(largest: number): number {
  return roundUp(largest, GRAIN);
}

function requireDevice({ world, device }: Session): Device {
  if (device !== undefined && world.transport !== 'shm+verbs') return device;
  throw new Unavailable(
    'No RDMA device carries the messages within a host, so they need no registration. These variants need a device and --transport verbs.',
  );
}

/** Registers ordinary arrays, and keeps them so only if `makeScratch` succeeds. */
function registeredKit(device: Device, room: number, makeScratch: () => ScratchAllocator): Kit {
  const arrays = new Float64Array(room / 4);
  const region = device.registerMemory(arrays, READABLE);
  try {
    return { arrays, scratch: makeScratch() };
  } catch (thrown) {
    region.close();
    throw thrown;
  }
}

function anonymousScratch(device: Device, room: number, stopwatch: Stopwatch): ScratchAllocator {
  const range = native(() => new (core().AddressRange)(room));
  // One system call both unmaps the old pages and maps untouched ones for the next taker.
  const renew = (): void => native(() => range.mapAnonymous(range.address, room));
  renew();
  const buffer = range.createBuffer(range.address, room, 0, 0);
  let region: MemoryRegion | undefined;
  return {
    take(bytes: number): Span {
      const view = new Uint8Array(buffer, 0, bytes);
      region = device.registerMemory(view, READABLE);
      return Span.of('scratch', view);
    },
    giveBack(): void {
      region?.close();
      stopwatch.time('unmapNs', renew);
    },
  };
}

function cachedScratch(device: Device, room: number): ScratchAllocator {
  const kept = new Uint8Array(room);
  device.registerMemory(kept, READABLE);
  const whole = Span.of('scratch', kept);
  return { take: (bytes) => whole.slice(0, bytes), giveBack: () => {} };
}

function offloadedScratch(lwk: Lwk): ScratchAllocator {
  return {
    take(bytes: number): Span {
      const { address } = lwk.map(bytes);
      try {
        lwk.register(address, bytes);
      } catch (thrown) {
        lwk.unmap(address);
        throw thrown;
      }
      return Span.ofExtent(lwk.heap.find(address) as Extent);
    },
    // The proxy deregisters it too.
    giveBack: (span) => lwk.unmap(span.address()),
  };
}

function poolKit(pool: Pool, room: number, scratch: ScratchAllocator): Kit {
  return { arrays: pool.alloc(Float64Array, room / 4), scratch };
}

/** Both LWKs unmap lazily, so that they differ in registration alone. */
function inLwk(registration: LwkOptions['registration']): Variant['open'] {
  return async (session, room, stopwatch) => {
    const lwk = await bootLwk({ device: requireDevice(session), size: 3 * room + GRAIN, registration, ...READABLE });
    try {
      const kit = poolKit(lwk, room, registration === 'offloaded' ? offloadedScratch(lwk) : poolAllocator(lwk));
      lwk.register(kit.arrays);
      timeLwk(stopwatch, lwk);
      return { ...kit, lwk };
    } catch (thrown) {
      await lwk.close();
      throw thrown;
    }
  };
}

function registered(
  scratchOf: (device: Device, room: number, stopwatch: Stopwatch) => ScratchAllocator,
): Variant['open'] {
  return (session, room, stopwatch) => {
    const device = requireDevice(session);
    return registeredKit(device, room, () => scratchOf(device, room, stopwatch));
  };
}

/** What a user gets who ignores the pool: plain arrays, and the scratch that every communicator has. */
function ordinaryKit({ world, device }: Session, room: number): Kit {
  const kit = { arrays: new Float64Array(room / 4), scratch: poolAllocator(world.pool) };
  if (device === undefined) return kit;
  return {
    ...kit,
    tryPinning: (bytes) => device.registerMemory(new Uint8Array(Math.min(2 * bytes, ROOM_FOR_FRAGMENTS))).close(),
    settle: () => Device.contextOf(device).registrations.flush(),
  };
}

export const VARIANTS: Record<string, Variant> = {
  linux: { bootsLwk: false, cost: { ...FREE, registrations: 1 }, open: registered(anonymousScratch) },
  offloaded: { bootsLwk: true, cost: { ...FREE, offloads: 2 }, open: inLwk('offloaded') },
  cached: { bootsLwk: false, cost: FREE, open: registered(cachedScratch) },
  preregistered: {
    bootsLwk: false,
    cost: FREE,
    open: ({ world: { pool } }, room) => poolKit(pool, room, poolAllocator(pool)),
  },
  'preregistered-lwk': { bootsLwk: true, cost: FREE, open: inLwk('preregistered') },
  ordinary: { bootsLwk: false, open: ordinaryKit },
};
