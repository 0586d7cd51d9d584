import { isMainThread } from 'node:worker_threads';
import { boolean, knownOptions, oneOf } from '../base/arguments.js';
import { core } from '../base/core-addon.js';
import { RdmaError, withCallerStack } from '../base/errors.js';
import { yielding } from '../base/progress.js';
import { parseSize, roundUp, type Size } from '../base/size.js';
import { PAGE } from '../memory/allocator.js';
import { parseRemoteAccess, type RemoteAccess } from '../memory/backing.js';
import { Heap } from '../memory/heap.js';
import { requireHostMemory } from '../memory/host-memory.js';
import { Device } from '../verbs/device.js';
import { contextOfPool } from '../verbs/device-context.js';
import { LwkBacking, type LwkSettings } from './backing.js';
import { Lwk, OffloadingLwk } from './lwk.js';

export interface LwkOptions {
  /** Without one, the LWK has no keys. */
  device?: Device;
  /** Of the partition, which does not grow. */
  size: Size;
  /** With `'offloaded'`, `register` and `deregister` are real calls in the proxy. `'preregistered'` if left out. */
  registration?: 'preregistered' | 'offloaded';
  /** With `'eager'`, each unmap is a round trip to the proxy. `'lazy'` if left out. */
  unmap?: 'lazy' | 'eager';
  /** What a peer may do with the keys. `'none'` if left out. */
  remoteAccess?: RemoteAccess;
  /** Whether `free` detaches an array. True if left out. */
  detachOnFree?: boolean;
}

const OPTIONS = ['device', 'size', 'registration', 'unmap', 'remoteAccess', 'detachOnFree'] as const;

/** Reserves a partition through the kernel module, and starts the proxy that registers it. */
export function bootLwk(options: LwkOptions): Promise<Lwk> {
  return yielding(() => boot(options));
}

async function boot(options: LwkOptions): Promise<Lwk> {
  const given = knownOptions('bootLwk', options, OPTIONS);
  const settings: LwkSettings = {
    size: roundUp(parseSize('size', given.size, 1), PAGE),
    remoteAccess: parseRemoteAccess(given.remoteAccess),
    registration: oneOf('registration', given.registration ?? 'preregistered', ['preregistered', 'offloaded']),
    unmap: oneOf('unmap', given.unmap ?? 'lazy', ['lazy', 'eager']),
  };
  const detachOnFree = boolean('detachOnFree', given.detachOnFree ?? true);
  const { device } = given;
  const context = device === undefined ? undefined : Device.contextOf(device);
  requireHostMemory('A partition', settings.size);
  if (core().pageSize !== PAGE) {
    throw new RdmaError('ERR_NO_MODULE', 'An LWK needs a kernel with pages of 4 KiB. Use createPool on this one.');
  }
  // Stops mlx5 from copying small messages to a NIC address as if it were our pointer, in queue pairs made from now on.
  // A worker cannot do that, since its environment is only a copy.
  if (isMainThread && context?.local.emulated === false) process.env.MLX5_SCATTER_TO_CQE = '0';

  const backing = new LwkBacking(settings, context);
  let owner: { close(): unknown } = backing;
  const child = { close: (): void => void owner.close() };
  context?.children.add(child);
  backing.offloader.onDeath = (error) => {
    // The proxy's registrations outlive it.
    context?.fail(error);
    child.close();
  };
  try {
    await backing.boot();
    // Checked here, since the device may close during any await.
    backing.offloader.requireAlive();
  } catch (thrown) {
    context?.children.delete(child);
    backing.close();
    backing.range.close();
    await backing.offloader.ended;
    throw withCallerStack(thrown);
  }

  const heap = new Heap(backing, settings.size, settings.size);
  const offloads = settings.registration === 'offloaded';
  if (offloads && backing.keys !== undefined) context?.registrar.proxies.set(heap, backing.keys);
  const lwk = new (offloads ? OffloadingLwk : Lwk)(heap, backing, detachOnFree, () => context?.children.delete(child));
  owner = lwk;
  if (context !== undefined) contextOfPool.set(lwk, context);
  return lwk;
}
