// Opens what a world runs on: its device, its pool and its links.
import { RdmaError, toRdmaError } from '../base/errors.js';
import { MiB, parseSize } from '../base/size.js';
import { trace } from '../base/trace.js';
import { hostMemory } from '../memory/host-memory.js';
import type { Pool } from '../memory/pool.js';
import { createPool } from '../verbs/create-pool.js';
import { type Device, openDevice } from '../verbs/device.js';
import { contextOfPool, type DeviceContext } from '../verbs/device-context.js';
import type { Engine } from './engine.js';
import { Job } from './job.js';
import type { LinkSettings, PublishedLink } from './link.js';
import type { Launcher } from './pmi/launcher.js';
import { ShmLink } from './shm-link/link.js';
import { Openings } from './shm-link/openings.js';
import type { TransportChoice } from './transport-choice.js';
import { createVerbsLink, type VerbsLink } from './verbs-link/index.js';

/** `'shm+verbs'` is shared memory within each host, and verbs between hosts. */
export type Transport = 'verbs' | 'shm' | 'shm+verbs';

interface Wanted {
  readonly engine: Engine;
  readonly launcher: Launcher;
  readonly pool: Pool | undefined;
  readonly choice: TransportChoice;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  readonly eagerLimit: number | undefined;
}

interface Connected {
  readonly job: Job;
  readonly transport: Transport;
  /** Closes what was opened here, once the engine has ended. */
  release(): void;
}

/** Small enough for the usual memlock limit of 8 MiB. */
const FIRST_POOL_SIZE = 2 * MiB;
const CARD_PARTS = ['shm', 'verbs'] as const;

function growingPool(device: Device | undefined): Pool {
  const size = parseSize('PREREG_POOL_SIZE', process.env.PREREG_POOL_SIZE || FIRST_POOL_SIZE, 1);
  return createPool({ device, size, maxSize: Math.max(size, hostMemory()), remoteAccess: 'read' });
}

function readableAdapter(pool: Pool): DeviceContext {
  const adapter = contextOfPool.get(pool);
  if (adapter !== undefined && pool.heap.backing.remoteAccess !== 'none') return adapter;
  throw new RdmaError(
    'ERR_INVALID_ARGUMENT',
    "Over verbs, peers read a world's pool directly. Make it with a device and remoteAccess: 'read', or leave it out.",
  );
}

function settingsFor(part: (typeof CARD_PARTS)[number], wanted: Wanted): LinkSettings {
  const { engine, launcher, timeoutMs, eagerLimit } = wanted;
  const cardOf = async (rank: number): Promise<string> => {
    const card = (await launcher.cardOf(rank)).split('|')[CARD_PARTS.indexOf(part)];
    if (card) return card;
    const message = `Rank ${rank} does not offer the transport '${part}'. Give every rank the same transport.`;
    throw new RdmaError('ERR_MISMATCH', message, { rank });
  };
  return { rank: launcher.rank, size: launcher.size, inbox: engine, eagerLimit, timeoutMs, cardOf };
}

/** Opens the links that may be needed, meets the other ranks, and keeps the links that are. */
export async function connectTransports(wanted: Wanted): Promise<Connected> {
  const { engine, launcher, choice } = wanted;
  const owned: { close(): void }[] = [];
  const links: PublishedLink[] = [];
  const release = (): void => {
    for (const resource of owned) resource.close();
  };
  try {
    let pool = wanted.pool;
    let verbs: VerbsLink | undefined;
    let whyNoVerbs: unknown;
    if (choice === 'verbs' || (choice === 'auto' && !(await launcher.isOneHost()))) {
      try {
        if (pool === undefined) owned.push(openDevice());
        const candidate = pool ?? growingPool(owned[0] as Device);
        verbs = createVerbsLink(readableAdapter(candidate), settingsFor('verbs', wanted));
        links.push(verbs);
        pool = candidate;
      } catch (thrown) {
        // Not every launcher can say beforehand that verbs will not be needed.
        if (choice === 'verbs') throw thrown;
        whyNoVerbs = thrown;
        trace('rank %d: no verbs: %s', launcher.rank, toRdmaError(thrown).message);
        release();
      }
    }
    pool ??= growingPool(undefined);
    if (wanted.pool === undefined) owned.push(pool);
    const shm = choice === 'verbs' ? undefined : new ShmLink(pool.heap, settingsFor('shm', wanted));
    if (shm !== undefined) links.push(shm);

    const isNear = (rank: number): boolean => launcher.hostOf(rank) === launcher.hostOf(launcher.rank);
    await launcher.publish(`${shm?.card ?? ''}|${verbs?.card ?? ''}`, wanted.timeoutMs, wanted.signal);
    const near = shm === undefined ? [] : Array.from({ length: launcher.size }, (_, rank) => rank).filter(isNear);
    const allNear = near.length === launcher.size;
    if (!allNear && verbs === undefined) throw whyNoVerbs ?? severalHosts();
    await shm?.meet(near);

    if (allNear) verbs?.close(new RdmaError('ERR_CLOSED', 'All ranks are on one host.'));
    const used = links.filter((link) => (link === shm ? allNear || near.length > 1 : !allNear));
    const only = used.length === 1 ? used[0] : undefined;
    if (shm !== undefined && !used.includes(shm)) shm.close(new RdmaError('ERR_CLOSED', 'No other rank is here.'));
    const nearSet = new Set(near);
    engine.attach(used, only === undefined ? (peer) => (nearSet.has(peer) ? shm : verbs) : () => only);
    const job = new Job(engine, pool);
    if (!allNear) job.nic = verbs;
    if (shm !== undefined) {
      const openings = near.length > 1 ? new Openings(shm) : undefined;
      job.locality = { hostOf: (rank) => launcher.hostOf(rank), openings };
    }
    const transport = only === undefined ? 'shm+verbs' : only === shm ? 'shm' : 'verbs';
    return { job, transport, release };
  } catch (thrown) {
    for (const link of links) link.close(toRdmaError(thrown));
    engine.fail(toRdmaError(thrown));
    release();
    throw thrown;
  }
}

function severalHosts(): RdmaError {
  return new RdmaError(
    'ERR_INVALID_ARGUMENT',
    "The transport 'shm' reaches one host only, and this job has several. Use 'auto' or 'verbs'.",
  );
}
