// Where an allreduce's memory comes from. The user's arrays are always registered once: only the scratch differs.
import { core } from '../../base/core-addon.js';
import { native } from '../../base/errors.js';
import { KiB, roundUp } from '../../base/size.js';
import { bootLwk, type LwkOptions } from '../../lwk/boot.js';
import type { Lwk } from '../../lwk/lwk.js';
import type { Extent } from '../../memory/extent.js';
import type { Pool } from '../../memory/pool.js';
import { Span } from '../../memory/span.js';
import { poolAllocator, type ScratchAllocator } from '../../mpi/collectives/scratch.js';
import type { Device } from '../../verbs/device.js';
import type { MemoryRegion } from '../../verbs/memory-region.js';
import { Unavailable } from '../measure.js';
import type { Session } from './session.js';

/** Whole pages of any size, and more than the small scratch that a world keeps. */
const GRAIN = 64 * KiB;
const READABLE = { remoteAccess: 'read' } as const;

/** One variant's memory, for calls of up to some size. It lends one piece of scratch at a time. */
export interface Kit {
  /** The input, and then the output. */
  readonly arrays: Float64Array;
  readonly scratch: ScratchAllocator;
  readonly lwk?: Lwk;
}

interface Variant {
  readonly bootsLwk: boolean;
  /** What each piece of scratch must add to the counters. */
  readonly cost: { readonly registrations: number; readonly offloads: number };
  open(session: Session, room: number): Kit | Promise<Kit>;
}

const FREE = { registrations: 0, offloads: 0 };

/** The bytes of one array, and the most scratch that a call takes. */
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
function ordinaryKit(device: Device, room: number, makeScratch: () => ScratchAllocator): Kit {
  const arrays = new Float64Array(room / 4);
  const region = device.registerMemory(arrays, READABLE);
  try {
    return { arrays, scratch: makeScratch() };
  } catch (thrown) {
    region.close();
    throw thrown;
  }
}

function anonymousScratch(device: Device, room: number): ScratchAllocator {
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
      renew();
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
async function lwkKit(session: Session, room: number, registration: LwkOptions['registration']): Promise<Kit> {
  const lwk = await bootLwk({ device: requireDevice(session), size: 3 * room + GRAIN, registration, ...READABLE });
  try {
    const kit = poolKit(lwk, room, registration === 'offloaded' ? offloadedScratch(lwk) : poolAllocator(lwk));
    lwk.register(kit.arrays);
    return { ...kit, lwk };
  } catch (thrown) {
    await lwk.close();
    throw thrown;
  }
}

function ordinary(scratchOf: (device: Device, room: number) => ScratchAllocator): Variant['open'] {
  return (session, room) => {
    const device = requireDevice(session);
    return ordinaryKit(device, room, () => scratchOf(device, room));
  };
}

export const VARIANTS: Record<string, Variant> = {
  linux: { bootsLwk: false, cost: { ...FREE, registrations: 1 }, open: ordinary(anonymousScratch) },
  offloaded: {
    bootsLwk: true,
    cost: { ...FREE, offloads: 2 },
    open: (session, room) => lwkKit(session, room, 'offloaded'),
  },
  cached: { bootsLwk: false, cost: FREE, open: ordinary(cachedScratch) },
  preregistered: {
    bootsLwk: false,
    cost: FREE,
    open: ({ world: { pool } }, room) => poolKit(pool, room, poolAllocator(pool)),
  },
  'preregistered-lwk': { bootsLwk: true, cost: FREE, open: (session, room) => lwkKit(session, room, 'preregistered') },
};
