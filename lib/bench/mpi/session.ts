// Joins the job, and turns what the ranks have measured into rank 0's outcome.
import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import { invalid } from '../../base/arguments.js';
import { RdmaError } from '../../base/errors.js';
import { init } from '../../mpi/init.js';
import type { TransportChoice } from '../../mpi/transport/transport.js';
import type { World } from '../../mpi/world.js';
import { Device, openDevice } from '../../verbs/device.js';
import { contextOfPool } from '../../verbs/device-context.js';
import type { Benchmark, Progress, Settings } from '../benchmark.js';
import { environmentOf, type Omission, type Row } from '../report.js';
import type { Saving } from '../savings.js';

export interface Session {
  readonly world: World;
  /** Missing unless messages go through it. */
  readonly device: Device | undefined;
}

export interface Findings {
  headline?: string;
  rows: Row[];
  savings?: Saving[];
  omissions: Omission[];
  notes: string[];
}

type Work = (session: Session, settings: Settings, progress: Progress) => Promise<Findings>;

/** A device that the user has named counts as present, so that `init` says what is wrong with it. */
export function verbsIfPossible(): TransportChoice {
  try {
    if (!process.env.PREREG_DEVICE) openDevice().close();
    return 'verbs';
  } catch (thrown) {
    if (thrown instanceof RdmaError && ['ERR_NO_DEVICE', 'ERR_NO_VERBS'].includes(thrown.code)) return 'auto';
    throw thrown;
  }
}

function deviceOf({ pool, transport }: World): Device | undefined {
  const context = contextOfPool.get(pool);
  return context === undefined || !transport.includes('verbs') ? undefined : new Device(context);
}

async function countHosts(world: World): Promise<number> {
  const names = new Float64Array(world.size);
  names[world.rank] = createHash('sha256').update(hostname()).digest().readUIntLE(0, 6);
  await world.allreduce(names);
  return new Set(names).size;
}

/** After a failure the world stays open, since closing it would wait for ranks that wait for this one. */
export function onEveryRank(name: string, work: Work, usual: () => TransportChoice = () => 'auto'): Benchmark['run'] {
  return async (settings, progress) => {
    const asked = settings.transport as TransportChoice | undefined;
    const world = await init({ transport: asked ?? (process.env.PREREG_TRANSPORT ? undefined : usual()) });
    const { rank, size, transport } = world;
    if (size < 2) throw invalid("the launcher's number of ranks", '2 or more', size);
    if ((settings.ranks ?? size) !== size) throw invalid('--ranks', `the launcher's ${size}, or none,`, settings.ranks);

    const device = deviceOf(world);
    const hosts = await countHosts(world);
    const findings = await work({ world, device }, settings, rank === 0 ? progress : () => {});
    const { headline, rows, savings, omissions, notes } = findings;
    await world.close();
    if (rank !== 0) return undefined;
    return {
      report: { benchmark: name, environment: environmentOf(device), rows, savings },
      headline,
      job: { ranks: size, hosts, transport },
      omissions,
      notes: rows.length === 0 ? [] : notes,
    };
  };
}
