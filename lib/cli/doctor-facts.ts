import { readdirSync, readFileSync } from 'node:fs';
import { type ErrorCode, toRdmaError } from '../base/errors.js';
import { type Memlock, readMemlock } from '../verbs/memlock.js';
import { type DeviceInfo, listDevices } from '../verbs/survey.js';

/** All that the doctor's checks know about a host. */
export interface Facts {
  devices: DeviceInfo[];
  /** Why the devices could not be listed. */
  failure?: { code: ErrorCode; message: string };
  /** The value of `PREREG_DEVICE`. */
  wantedDevice?: string;
  /** What the kernel has, whether or not libibverbs can reach it. */
  kernel: { devices: string[]; hasUverbs: boolean; hasDeviceNodes: boolean };
  memlock: Memlock;
  /** The free reserved pages of 2 MiB, and the policy of transparent huge pages for shared memory. */
  hugePages: { free: number; transparent: string };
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

export function gatherFacts(): Facts {
  return {
    ...survey(),
    wantedDevice: process.env.PREREG_DEVICE,
    kernel: {
      devices: entriesOf('/sys/class/infiniband'),
      hasUverbs: hasUverbsEntry('/sys/class/infiniband_verbs'),
      hasDeviceNodes: hasUverbsEntry('/dev/infiniband'),
    },
    memlock: readMemlock(),
    hugePages: {
      free: Number(textOf('/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages')),
      transparent: /\[(\w+)\]/.exec(textOf('/sys/kernel/mm/transparent_hugepage/shmem_enabled'))?.[1] ?? 'never',
    },
  };
}
