// One rank's part in a benchmark's job.
import { invalid } from '../../base/arguments.js';
import { hasCode } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import { hostMemory } from '../../memory/host-memory.js';
import { type InitOptions, init } from '../../mpi/init.js';
import type { World } from '../../mpi/world.js';
import { createPool } from '../../verbs/create-pool.js';
import { type Device, openDevice } from '../../verbs/device.js';
import type { Benchmark, Progress, Settings } from '../benchmark.js';
import { environmentOf, type Omission, type Row } from '../report.js';

const FIRST_POOL_SIZE = 2 * MiB;
const TRANSPORTS_WITHOUT_DEVICE: readonly string[] = ['shm'];

export interface Session {
  readonly world: World;
  /** Missing unless messages go through it. */
  readonly device: Device | undefined;
}

export interface Findings {
  rows: Row[];
  omissions: Omission[];
  notes: string[];
}

type Work = (session: Session, settings: Settings, progress: Progress) => Promise<Findings>;

/** Where a device is missing but needed, `init` says so. */
function deviceIfAny(transport: string | undefined): Device | undefined {
  if ((transport ?? process.env.PREREG_TRANSPORT) === 'shm') return undefined;
  try {
    return openDevice();
  } catch (thrown) {
    if (hasCode(thrown, 'ERR_NO_DEVICE') || hasCode(thrown, 'ERR_NO_VERBS')) return undefined;
    throw thrown;
  }
}

/** After a failure the world stays open, since closing it would wait for ranks that wait for this one. */
export function onEveryRank(name: string, work: Work): Benchmark['run'] {
  return async (settings, progress) => {
    const opened = deviceIfAny(settings.transport);
    const pool =
      opened && createPool({ device: opened, size: FIRST_POOL_SIZE, maxSize: hostMemory(), remoteAccess: 'read' });
    const world = await init({ pool, transport: settings.transport as InitOptions['transport'] });
    const { rank, size, transport } = world;
    if (size < 2) throw invalid("the launcher's number of ranks", '2 or more', size);
    if ((settings.ranks ?? size) !== size) throw invalid('--ranks', `the launcher's ${size}, or none,`, settings.ranks);

    const device = TRANSPORTS_WITHOUT_DEVICE.includes(transport) ? undefined : opened;
    const { rows, omissions, notes } = await work({ world, device }, settings, rank === 0 ? progress : () => {});
    await world.close();
    opened?.close();
    if (rank !== 0) return undefined;
    return {
      report: { benchmark: name, environment: environmentOf(device), rows },
      omissions,
      notes: rows.length === 0 ? [] : [...notes, `${size} ranks over ${transport}. Every result was right.`],
    };
  };
}
