// Joins a job: finds its launcher, and opens the device, the pool and the transports that its world runs on.
import { integer, invalid, knownOptions, oneOf } from '../base/arguments.js';
import { MAX_TIMEOUT_MS, requireNotAborted } from '../base/deadline.js';
import { closedError, RdmaError, toRdmaError } from '../base/errors.js';
import { freeAddressSpace } from '../base/limits.js';
import { formatSize, MiB, parseSize, roundDown, type Size } from '../base/size.js';
import { trace } from '../base/trace.js';
import { hostMemory } from '../memory/host-memory.js';
import { Pool } from '../memory/pool.js';
import { createPool } from '../verbs/create-pool.js';
import { type Device, openDeviceAs } from '../verbs/device.js';
import { contextOfPool, type DeviceContext } from '../verbs/device-context.js';
import { nameRankInMemlockErrors } from '../verbs/memlock.js';
import { readSiteSettings, type SiteSettings } from '../verbs/site-settings.js';
import { findMismatch, formatBusinessCard, type Part, partOf, profileOf } from './business-card.js';
import { Engine } from './core/engine.js';
import { MAX_EAGER_LIMIT, MAX_RANKS } from './core/envelope.js';
import { Runtime } from './core/runtime.js';
import { findLauncher } from './pmi/find-launcher.js';
import type { Place } from './pmi/hosts.js';
import type { Launcher } from './pmi/launcher.js';
import { IS_DEBUGGED, TRACE_DIRECTORY } from './pmi/run-settings.js';
import { recordTimeline } from './timeline.js';
import { ShmTransport } from './transport/shm/transport.js';
import {
  TRANSPORT_CHOICES,
  type Transport,
  type TransportChoice,
  type TransportSettings,
} from './transport/transport.js';
import { VerbsTransport } from './transport/verbs/transport.js';
import { World } from './world.js';

export interface InitOptions {
  /** Over verbs it needs a device and a `remoteAccess` of `'read'`. If left out, one is made that grows on demand. */
  pool?: Pool;
  /** `PREREG_TRANSPORT` if left out, or else `'auto'`. */
  transport?: TransportChoice;
  /**
   * How long to wait for the other ranks to call `init`, and for a peer that does not answer. If left out, 60,000, or
   * `PREREG_FAILURE_TIMEOUT` if that is longer.
   */
  timeoutMs?: number;
  /** Gives up the wait for the other ranks to call `init`, with ERR_ABORTED. It has no effect afterwards. */
  signal?: AbortSignal;
  /** The largest message that is sent before its receive is known. */
  eagerLimit?: Size;
}

/** The options of `init`, checked. */
interface Wanted {
  readonly engine: Engine;
  readonly launcher: Launcher;
  readonly place: Place | undefined;
  readonly site: SiteSettings;
  readonly pool: Pool | undefined;
  readonly choice: TransportChoice;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  readonly eagerLimit: number | undefined;
}

/** Small enough for the usual memlock limit of 8 MiB. */
const FIRST_POOL_SIZE = 2 * MiB;

function parseEagerLimit(given: Size | undefined): number | undefined {
  const bytes = given === undefined ? undefined : parseSize('eagerLimit', given);
  if (bytes !== undefined && bytes > MAX_EAGER_LIMIT) {
    throw invalid('eagerLimit', `at most ${formatSize(MAX_EAGER_LIMIT)}`, given);
  }
  return bytes;
}

/** Joins the job that the launcher started. Without a launcher, it is a world of one. */
export async function init(options?: InitOptions): Promise<World> {
  const given = knownOptions('init', options, ['pool', 'transport', 'timeoutMs', 'signal', 'eagerLimit']);
  const { pool, signal } = given;
  if (pool !== undefined && !(pool instanceof Pool)) throw invalid('pool', 'a result of createPool or bootLwk', pool);
  pool?.heap.requireOpen();
  const choice =
    given.transport === undefined
      ? oneOf('PREREG_TRANSPORT', process.env.PREREG_TRANSPORT || 'auto', TRANSPORT_CHOICES)
      : oneOf('transport', given.transport, TRANSPORT_CHOICES);
  const site = readSiteSettings(process.env);
  const usualTimeoutMs = process.env[IS_DEBUGGED] ? MAX_TIMEOUT_MS : Math.max(60_000, site.failureTimeoutMs ?? 0);
  const timeoutMs = integer('timeoutMs', given.timeoutMs ?? usualTimeoutMs, 1, MAX_TIMEOUT_MS);
  const eagerLimit = parseEagerLimit(given.eagerLimit);
  requireNotAborted('init', signal);

  const launcher = await findLauncher();
  if (launcher.size > MAX_RANKS) {
    throw new RdmaError('ERR_TOO_LARGE', `A job has at most ${MAX_RANKS} ranks, not ${launcher.size}. Start fewer.`);
  }
  nameRankInMemlockErrors(launcher.rank);
  const traces = process.env[TRACE_DIRECTORY];
  // A child of a rank is a world of one, and has no place in the job's timeline.
  delete process.env[TRACE_DIRECTORY];
  if (traces) recordTimeline(traces, launcher.rank, World.prototype);
  const place = await launcher.place();
  const engine = new Engine(launcher.rank, launcher.size);
  return openWorld({ engine, launcher, place, site, pool, choice, timeoutMs, signal, eagerLimit });
}

function growingPool(device: Device | undefined, { relaxedOrdering = true }: SiteSettings): Pool {
  const size = parseSize('PREREG_POOL_SIZE', process.env.PREREG_POOL_SIZE || FIRST_POOL_SIZE, 1);
  // Under `ulimit -v`, the rest is for the program's ordinary memory and for the pools of local peers.
  const most = roundDown(Math.min(hostMemory(), freeAddressSpace() / 4), MiB);
  // Only completions announce what the NIC has written to it.
  return createPool({ device, size, maxSize: Math.max(size, most), remoteAccess: 'read', relaxedOrdering });
}

function readableContextOf(pool: Pool): DeviceContext {
  const context = contextOfPool.get(pool);
  if (context !== undefined && pool.heap.backing.remoteAccess !== 'none') return context;
  throw new RdmaError(
    'ERR_INVALID_ARGUMENT',
    "Over verbs, peers read a world's pool directly. Make it with a device and remoteAccess: 'read', or leave it out.",
  );
}

function settingsFor(part: Part, { engine, launcher, place, timeoutMs, eagerLimit }: Wanted): TransportSettings {
  const offeredIn = (rank: number, card: string): string | RdmaError => {
    const message = `Rank ${rank} does not offer the transport '${part}'. Give every rank the same transport.`;
    return partOf(card, part) || new RdmaError('ERR_MISMATCH', message, { rank });
  };
  return {
    rank: launcher.rank,
    size: launcher.size,
    localSize: place?.localSize,
    callbacks: engine,
    eagerLimit,
    timeoutMs,
    fetchCard: (rank, done) =>
      launcher.fetchCard(rank, (card) => done(typeof card === 'string' ? offeredIn(rank, card) : card)),
  };
}

/** Opens the transports that may be needed, meets the other ranks, and keeps the transports that are. */
async function openWorld(wanted: Wanted): Promise<World> {
  const { engine, launcher, place, site, choice } = wanted;
  const owned: { close(): void }[] = [];
  const opened: Transport[] = [];
  const release = (): void => {
    for (const resource of owned) resource.close();
  };
  try {
    let pool = wanted.pool;
    let verbs: VerbsTransport | undefined;
    let whyNoVerbs: unknown;
    if (choice === 'verbs' || (choice === 'auto' && place?.localSize !== launcher.size)) {
      try {
        if (pool === undefined) owned.push(openDeviceAs(place?.localRank ?? launcher.rank));
        const candidate = pool ?? growingPool(owned[0] as Device, site);
        verbs = new VerbsTransport(readableContextOf(candidate), settingsFor('verbs', wanted));
        opened.push(verbs);
        pool = candidate;
      } catch (thrown) {
        // Not every launcher can say beforehand that verbs will not be needed.
        if (choice === 'verbs') throw thrown;
        whyNoVerbs = thrown;
        trace('rank %d: no verbs: %s', launcher.rank, toRdmaError(thrown).message);
        release();
      }
    }
    pool ??= growingPool(undefined, site);
    if (wanted.pool === undefined) owned.push(pool);
    const shm = choice === 'verbs' ? undefined : new ShmTransport(pool.heap, settingsFor('shm', wanted));
    if (shm !== undefined) opened.push(shm);

    const hostOf = (rank: number): number => launcher.hostOf(rank);
    const isLocal = (rank: number): boolean => hostOf(rank) === hostOf(launcher.rank);
    const profile = profileOf(site, verbs && contextOfPool.get(pool)?.local);
    await launcher.publish(formatBusinessCard(shm?.card, verbs?.card, profile), wanted.timeoutMs, wanted.signal);
    const local = shm === undefined ? [] : Array.from({ length: launcher.size }, (_, rank) => rank).filter(isLocal);
    const allLocal = local.length === launcher.size;
    if (!allLocal && verbs === undefined) throw whyNoVerbs ?? severalHosts();
    const mismatch = await findMismatch(launcher, profile, !allLocal);
    if (mismatch !== undefined) throw mismatch;
    await shm?.meet(local);
    if (engine.error !== undefined) throw engine.error;

    const used = opened.filter((each) => (each === shm ? allLocal || local.length > 1 : !allLocal));
    for (const each of opened) if (!used.includes(each)) each.close(closedError('transport'), true, () => {});
    const only = used.length === 1 ? used[0] : undefined;
    engine.attach(used, (peer) => only ?? (isLocal(peer) ? shm : verbs));
    if (!allLocal) verbs?.listen();
    const name = only === undefined ? 'shm+verbs' : only === shm ? 'shm' : 'verbs';
    trace('rank %d of %d: transport %s', launcher.rank, launcher.size, name);
    return new World(new Runtime(engine, pool, shm && hostOf), launcher, name, release);
  } catch (thrown) {
    for (const each of opened) each.close(toRdmaError(thrown), false, () => {});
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
