import { boolean, invalid, knownOptions } from '../base/arguments.js';
import { core } from '../base/core-addon.js';
import { formatSize, parseSize, roundUp, type Size } from '../base/size.js';
import { parseRemoteAccess, type RemoteAccess } from '../memory/backing.js';
import { Heap } from '../memory/heap.js';
import { hostMemory, requireHostMemory } from '../memory/host-memory.js';
import { MemfdBacking } from '../memory/memfd-backing.js';
import { Pool } from '../memory/pool.js';
import { Device } from './device.js';
import { contextOfPool } from './device-context.js';

export interface PoolOptions {
  /** Without one, the pool has no keys. */
  device?: Device;
  /** How large the pool starts, in bytes or as text such as `'64MiB'`. */
  size: Size;
  /** The pool grows by whole regions up to this. `size` if left out. */
  maxSize?: Size;
  /** What a peer may do with the pool's rkey, which opens all of the pool. `'none'` if left out. */
  remoteAccess?: RemoteAccess;
  /** Whether `free` detaches an array. True if left out. */
  detachOnFree?: boolean;
  /**
   * Lets the NIC write to the pool out of order, which is faster on some hosts. Only a completion then shows that data
   * has arrived, and a later write does not. False if left out.
   */
  relaxedOrdering?: boolean;
}

const OPTIONS = ['device', 'size', 'maxSize', 'remoteAccess', 'detachOnFree', 'relaxedOrdering'] as const;

/** Reserves memory and registers it, once. */
export function createPool(options: PoolOptions): Pool {
  const given = knownOptions('createPool', options, OPTIONS);
  const { device, maxSize: givenMaxSize } = given;
  const size = parseSize('size', given.size, 1);
  const maxSize = givenMaxSize === undefined ? size : parseSize('maxSize', givenMaxSize, 1);
  if (maxSize < size) throw invalid('maxSize', `at least the size, ${formatSize(size)},`, givenMaxSize);
  requireHostMemory('A pool', size);
  const access = parseRemoteAccess(given.remoteAccess);
  const detachOnFree = boolean('detachOnFree', given.detachOnFree ?? true);
  const relaxed = boolean('relaxedOrdering', given.relaxedOrdering ?? false);
  const context = device === undefined ? undefined : Device.contextOf(device);

  const { pageSize } = core();
  const span = roundUp(Math.min(maxSize, hostMemory()), pageSize);
  const backing = new MemfdBacking(span, access, context?.registrations, relaxed);
  const heap = new Heap(backing, roundUp(size, pageSize), span);
  const pool: Pool = new Pool(heap, detachOnFree, () => context?.children.delete(pool));
  context?.children.add(pool);
  if (context !== undefined) contextOfPool.set(pool, context);
  return pool;
}
