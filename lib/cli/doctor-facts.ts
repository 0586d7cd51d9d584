import { closeSync, existsSync, openSync, readdirSync, readFileSync } from 'node:fs';
import { release } from 'node:os';
import { core } from '../base/core-addon.js';
import { type ErrorCode, toRdmaError } from '../base/errors.js';
import { MODULE_DEVICE, MODULE_PARAMETERS } from '../lwk/module-errors.js';
import { HUGE_PAGE } from '../memory/memfd-backing.js';
import { localityOf } from '../verbs/locality.js';
import { type Memlock, readMemlock } from '../verbs/memlock.js';
import type { Locality } from '../verbs/port-ranking.js';
import { type DeviceInfo, listDevices } from '../verbs/survey.js';

/** All that the doctor's checks know about a host. */
export interface Facts {
  devices: DeviceInfo[];
  /** Why the devices could not be listed. */
  failure?: { code: ErrorCode; message: string };
  /** It holds the site's settings. */
  env: NodeJS.ProcessEnv;
  locality: Locality;
  /** What the kernel has, whether or not libibverbs can reach it. */
  kernel: { devices: string[]; hasUverbs: boolean; hasDeviceNodes: boolean };
  memlock: Memlock;
  /** The free reserved pages of 2 MiB, the policy of transparent ones for shared memory, and whether we can force them. */
  hugePages: { free: number; transparent: string; collapses: boolean };
  module: {
    /** Whether modprobe would find it. */
    installed: boolean;
    loaded: boolean;
    /** Why its device does not open, such as `EACCES`. */
    openError?: string;
    capsMb?: { user_limit_mb: number; total_limit_mb: number };
  };
  maxMapCount?: number;
}

function orElse<T>(fallback: T, read: () => T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}

function entriesOf(directory: string): string[] {
  return orElse([], () => readdirSync(directory));
}

function textOf(file: string): string {
  return orElse('', () => readFileSync(file, 'latin1'));
}

function hasUverbsEntry(directory: string): boolean {
  return entriesOf(directory).some((entry) => entry.startsWith('uverbs'));
}

function survey(): Pick<Facts, 'devices' | 'failure'> {
  try {
    return { devices: listDevices() };
  } catch (thrown) {
    const { code, message } = toRdmaError(thrown);
    return { devices: [], failure: { code, message } };
  }
}

function numberIn(file: string): number | undefined {
  const text = textOf(file);
  return text === '' ? undefined : Number(text);
}

/** Opening reserves nothing, and unlike the file's mode it shows what a container's device rules allow. */
function tryModuleDevice(): string | undefined {
  try {
    closeSync(openSync(MODULE_DEVICE, 'r+'));
    return undefined;
  } catch (thrown) {
    return (thrown as NodeJS.ErrnoException).code ?? 'unknown error';
  }
}

function surveyModule(): Facts['module'] {
  const user = numberIn(`${MODULE_PARAMETERS}/user_limit_mb`);
  const total = numberIn(`${MODULE_PARAMETERS}/total_limit_mb`);
  return {
    installed: /\/prereg\.ko[.\w]*:/.test(textOf(`/lib/modules/${release()}/modules.dep`)),
    loaded: existsSync(MODULE_PARAMETERS),
    openError: tryModuleDevice(),
    capsMb: user === undefined || total === undefined ? undefined : { user_limit_mb: user, total_limit_mb: total },
  };
}

function canCollapse(): boolean {
  const range = new (core().AddressRange)(HUGE_PAGE);
  try {
    range.mapMemfd(range.address, HUGE_PAGE);
    return range.collapse(range.address, HUGE_PAGE);
  } finally {
    range.close();
  }
}

export function gatherFacts(): Facts {
  return {
    ...survey(),
    env: process.env,
    locality: localityOf(0),
    kernel: {
      devices: entriesOf('/sys/class/infiniband'),
      hasUverbs: hasUverbsEntry('/sys/class/infiniband_verbs'),
      hasDeviceNodes: hasUverbsEntry('/dev/infiniband'),
    },
    memlock: readMemlock(),
    hugePages: {
      free: Number(textOf('/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages')),
      transparent: /\[(\w+)\]/.exec(textOf('/sys/kernel/mm/transparent_hugepage/shmem_enabled'))?.[1] ?? 'never',
      collapses: orElse(false, canCollapse),
    },
    module: surveyModule(),
    maxMapCount: numberIn('/proc/sys/vm/max_map_count'),
  };
}
