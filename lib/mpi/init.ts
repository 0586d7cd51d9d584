// Joins a job: finds its launcher, and opens the device, the pool and the transports that its world runs on.
import { readdirSync } from 'node:fs';
import { integer, invalid, knownOptions, oneOf } from '../base/arguments.js';
import { MAX_TIMEOUT_MS, requireNotAborted } from '../base/deadline.js';
import { closedError, RdmaError, toRdmaError } from '../base/errors.js';
import { DEFAULT_FAILURE_TIMEOUT_MS } from '../base/failure-timeout.js';
import { freeAddressSpace } from '../base/limits.js';
import { hostProcessorCount } from '../base/processors.js';
import { formatSize, MiB, parseSize, roundDown, type Size } from '../base/size.js';
import { trace } from '../base/trace.js';
import { hostMemory } from '../memory/host-memory.js';
import { Pool } from '../memory/pool.js';
import { createPool } from '../verbs/create-pool.js';
import { type Device, openDeviceAs } from '../verbs/device.js';
import { contextOfPool, type DeviceContext } from '../verbs/device-context.js';
import { nameRankInMemlockErrors } from '../verbs/memlock.js';
import { readSiteSettings, type SiteSettings } from '../verbs/site-settings.js';
import { findMismatch, formatBusinessCard, partOf, profileOf } from './business-card.js';
import { TCP_THRESHOLDS, THRESHOLDS } from './collectives/algorithms/thresholds.js';
import { Engine } from './core/engine.js';
import { MAX_EAGER_LIMIT, MAX_RANKS } from './core/envelope.js';
import { Runtime } from './core/runtime.js';
import {
  type Layout,
  ownLayoutPart,
  ROUTES,
  type Route,
  readLayout,
  unjoinedError,
  unusedDeviceWarning,
} from './layout.js';
import { findLauncher } from './pmi/find-launcher.js';
import { type Place, placeOf } from './pmi/hosts.js';
import type { Launcher, Round } from './pmi/launcher.js';
import { IS_DEBUGGED, TRACE_DIRECTORY } from './pmi/run-settings.js';
import { recordTimeline } from './timeline.js';
import { ShmTransport } from './transport/shm/transport.js';
import { TcpTransport } from './transport/tcp/transport.js';
import { TRANSPORT_CHOICES, type TransportChoice, type TransportSettings } from './transport/transport.js';
import { VerbsTransport } from './transport/verbs/transport.js';
import { type Transport as TransportName, World } from './world.js';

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
export interface Wanted {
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

const ONE_HOST =
  "The launcher has put all the ranks on one host, so no device was opened. Ask for the transport 'verbs'.";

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

function settingsFor(route: Route, { engine, launcher, place, timeoutMs, eagerLimit }: Wanted): TransportSettings {
  const offeredIn = (rank: number, card: string): string | RdmaError => {
    const message = `Rank ${rank} could not open the transport '${route}'. Its own error says why.`;
    return (route === 'tcp' ? card : partOf(card, route)) || new RdmaError('ERR_RANK_FAILED', message, { rank });
  };
  const round = route === 'tcp' ? 'tcp' : 'card';
  return {
    rank: launcher.rank,
    size: launcher.size,
    localSize: place?.localSize,
    callbacks: engine,
    eagerLimit,
    timeoutMs,
    fetchCard: (rank, done) =>
      launcher.fetchCard(rank, (card) => done(typeof card === 'string' ? offeredIn(rank, card) : card), round),
  };
}

function openTcp(wanted: Wanted, layout: Layout, peers: readonly number[]): TcpTransport {
  const { launcher, site } = wanted;
  const isOnLoopback = (peer: number): boolean => layout.sharesNetwork(launcher.rank, peer);
  const { localSize } = placeOf((rank) => launcher.hostOf(rank), launcher.rank, launcher.size);
  return new TcpTransport({
    ...settingsFor('tcp', wanted),
    subnet: site.subnet,
    failureTimeoutMs: site.failureTimeoutMs ?? DEFAULT_FAILURE_TIMEOUT_MS,
    isCrowded: localSize > hostProcessorCount(),
    secret: launcher.secret ?? '',
    isOnLoopback,
    areAllOnLoopback: peers.every(isOnLoopback),
  });
}

/** A device that the user has named counts as present. */
function hasRdmaDevice(): boolean {
  try {
    return Boolean(process.env.PREREG_DEVICE) || readdirSync('/sys/class/infiniband').length > 0;
  } catch {
    return false;
  }
}

/** Opens the transports that may be needed, meets the other ranks, and keeps the transports that are. */
export async function openWorld(wanted: Wanted): Promise<World> {
  const { engine, launcher, place, site, choice } = wanted;
  const { rank, size } = launcher;
  const owned: { close(): void }[] = [];
  const opened: { shm?: ShmTransport; verbs?: VerbsTransport; tcp?: TcpTransport } = {};
  const release = (): void => {
    for (const resource of owned) resource.close();
  };
  const publish = (text: string, round: Round): Promise<void> =>
    launcher.publish(text, wanted.timeoutMs, wanted.signal, round);
  try {
    let pool = wanted.pool;
    let whyNoVerbs = choice === 'auto' ? ONE_HOST : undefined;
    if (choice === 'verbs' || (choice === 'auto' && place?.localSize !== size)) {
      try {
        if (pool === undefined) owned.push(openDeviceAs(place?.localRank ?? rank));
        const candidate = pool ?? growingPool(owned[0] as Device, site);
        opened.verbs = new VerbsTransport(readableContextOf(candidate), settingsFor('verbs', wanted));
        pool = candidate;
        whyNoVerbs = undefined;
      } catch (thrown) {
        if (choice === 'verbs') throw thrown;
        whyNoVerbs = toRdmaError(thrown).message;
        trace('rank %d: no verbs: %s', rank, whyNoVerbs);
        release();
      }
    }
    pool ??= growingPool(undefined, site);
    if (wanted.pool === undefined) owned.push(pool);
    if (choice === 'auto' || choice === 'shm') opened.shm = new ShmTransport(pool.heap, settingsFor('shm', wanted));

    const profile = profileOf(site, opened.verbs && contextOfPool.get(pool)?.local);
    const parts = {
      shm: opened.shm?.card,
      verbs: opened.verbs?.card,
      layout: ownLayoutPart(choice === 'auto' || choice === 'tcp'),
      whyNoVerbs: whyNoVerbs !== undefined && hasRdmaDevice() ? whyNoVerbs : undefined,
    };
    const card = formatBusinessCard(parts, profile);
    await publish(card, 'card');
    const { layout, cards } = await readLayout(launcher, card, publish);
    const unjoined = layout.findUnjoined();
    if (unjoined !== undefined) throw unjoinedError(layout, unjoined, rank);
    if (layout.usesTcp) {
      const peers = layout.peersOf(rank, 'tcp');
      try {
        if (peers.length > 0) opened.tcp = openTcp(wanted, layout, peers);
      } finally {
        // The others are waiting for it, whatever has become of our port.
        await publish(opened.tcp?.card ?? '', 'tcp');
      }
    }
    const alone: Route = choice === 'auto' ? 'shm' : choice;
    const used = size === 1 ? [alone] : ROUTES.filter((route) => layout.peersOf(rank, route).length > 0);
    const mismatch = await findMismatch(launcher, profile, used.includes('verbs'));
    if (mismatch !== undefined) throw mismatch;
    await opened.shm?.meet([rank, ...layout.peersOf(rank, 'shm')].sort((a, b) => a - b));
    if (engine.error !== undefined) throw engine.error;
    const warning = rank === 0 && cards !== undefined ? unusedDeviceWarning(layout, cards) : undefined;
    if (warning !== undefined) process.emitWarning(warning, 'RdmaWarning');

    for (const route of ROUTES)
      if (!used.includes(route)) opened[route]?.close(closedError('transport'), true, () => {});
    engine.attach(
      used.flatMap((route) => opened[route] ?? []),
      (peer) => opened[layout.routeOf(rank, peer) as Route],
    );
    if (used.includes('verbs')) opened.verbs?.listen();
    opened.tcp?.listen();
    const name = used.join('+') as TransportName;
    trace('rank %d of %d: transport %s', rank, size, name);
    const hostOf = layout.hostCount < size ? layout.hostOf : undefined;
    const runtime = new Runtime(engine, pool, hostOf, (peer) => layout.offers[peer].verbs, layout.machineOf);
    return new World(runtime, launcher, name, layout.usesTcp ? TCP_THRESHOLDS : THRESHOLDS, release);
  } catch (thrown) {
    for (const route of ROUTES) opened[route]?.close(toRdmaError(thrown), false, () => {});
    engine.fail(toRdmaError(thrown));
    launcher.onInitFailed?.();
    release();
    throw thrown;
  }
}
