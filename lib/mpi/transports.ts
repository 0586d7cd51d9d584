// Opens what a world runs on: its device, its pool and its links.
import { RdmaError, toRdmaError } from '../base/errors.js';
import { MiB, parseSize } from '../base/size.js';
import { hostMemory } from '../memory/host-memory.js';
import type { Pool } from '../memory/pool.js';
import { type Adapter, adapterOfPool } from '../verbs/adapter.js';
import { createPool } from '../verbs/create-pool.js';
import { type Device, openDevice } from '../verbs/device.js';
import type { Engine } from './engine.js';
import type { Launcher } from './launch/launcher.js';
import type { LinkSettings } from './link.js';
import { createVerbsLink } from './verbs-link/index.js';
import type { Transport } from './world.js';

export type TransportChoice = 'auto' | 'verbs';

interface Wanted {
  readonly engine: Engine;
  readonly launcher: Launcher;
  readonly pool: Pool | undefined;
  readonly choice: TransportChoice;
  readonly timeoutMs: number;
  readonly eagerLimit: number | undefined;
}

interface Connected {
  readonly pool: Pool;
  readonly transport: Transport;
  /** Closes what was opened here, once the engine has ended. */
  release(): void;
}

/** Small enough for the usual memlock limit of 8 MiB. */
const FIRST_POOL_SIZE = 2 * MiB;

function growingPool(device: Device | undefined): Pool {
  const size = parseSize('PREREG_POOL_SIZE', process.env.PREREG_POOL_SIZE || FIRST_POOL_SIZE, 1);
  return createPool({ device, size, maxSize: Math.max(size, hostMemory()), remoteAccess: 'read' });
}

function readableAdapter(pool: Pool): Adapter {
  const adapter = adapterOfPool.get(pool);
  if (adapter !== undefined && pool.heap.backing.remoteAccess !== 'none') return adapter;
  throw new RdmaError(
    'ERR_INVALID_ARGUMENT',
    "Over verbs, peers read a world's pool directly. Make it with a device and remoteAccess: 'read', or leave it out.",
  );
}

export async function connectTransports(wanted: Wanted): Promise<Connected> {
  const { engine, launcher, timeoutMs, eagerLimit } = wanted;
  const { rank, size } = launcher;
  const needsVerbs = size > 1 || wanted.choice === 'verbs';
  const owned: { close(): void }[] = [];
  const release = (): void => {
    for (const resource of owned) resource.close();
  };
  try {
    const device = needsVerbs && wanted.pool === undefined ? openDevice() : undefined;
    if (device !== undefined) owned.push(device);
    const pool = wanted.pool ?? growingPool(device);
    if (wanted.pool === undefined) owned.push(pool);

    const settings: LinkSettings = {
      rank,
      size,
      inbox: engine,
      eagerLimit,
      timeoutMs,
      cardOf: (peer) => launcher.cardOf(peer),
    };
    const link = needsVerbs ? createVerbsLink(readableAdapter(pool), settings) : undefined;
    engine.attach(link === undefined ? [] : [link], () => link);
    await launcher.publish(link?.card ?? '', timeoutMs);
    return { pool, transport: needsVerbs ? 'verbs' : 'none', release };
  } catch (thrown) {
    engine.fail(toRdmaError(thrown));
    release();
    throw thrown;
  }
}
