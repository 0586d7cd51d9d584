// What differs between drivers, and verbs do not report.
import { readProc } from '../base/limits.js';
import { GiB, MiB } from '../base/size.js';
import { MAX_INLINE } from './inline-size.js';

/** The drivers that need something of their own. */
export type Driver = 'rxe' | 'mlx4' | 'mlx5' | 'bnxt_re' | 'other';

const SOFT_ROCE = 0xffffff;
const MELLANOX = 0x02c9;
const BROADCOM = 0x14e4;
/** The first release of rdma-core in which bnxt_re's push path copies inline data to the right place. */
const BNXT_INLINE_FIXED = 57;

export function driverOf(vendorId: number, partId: number): Driver {
  if (vendorId === SOFT_ROCE) return 'rxe';
  if (vendorId === BROADCOM) return 'bnxt_re';
  if (vendorId !== MELLANOX) return 'other';
  // The PCI ids of ConnectX-3, and of the two generations before it.
  return (partId >= 0x1002 && partId <= 0x1010) || (partId >= 0x6340 && partId <= 0x676e) ? 'mlx4' : 'mlx5';
}

/**
 * A NIC address must equal the pointer modulo this. mlx4 picks a page of up to 2 GiB by the pointer, and then takes the
 * offset in it from the NIC address. The others only fall back to small pages.
 */
export function nicAddressAlignment(driver: Driver): number {
  return driver === 'mlx4' ? 2 * GiB : 2 * MiB;
}

/** What a slot of a send queue pins, with the most inline data that we ask for. */
export function sendSlotBytes(driver: Driver): number {
  return driver === 'mlx5' || driver === 'mlx4' ? 512 : 128;
}

/** mlx5 reports its limit in blocks of 64 bytes, and a request on a connection takes at least four. */
export function maxSendDepthOf(driver: Driver, reported: number): number {
  return driver === 'mlx5' ? Math.floor(reported / 4) : reported;
}

/** `maps` lists this process's mappings. The library's file is named for its release: libibverbs.so.1.14.57.0. */
export function maxInlineOf(driver: Driver, maps: () => string = () => readProc('self', 'maps')): number {
  if (driver !== 'bnxt_re') return MAX_INLINE;
  return Number(/\/libibverbs\.so\.1\.\d+\.(\d+)/.exec(maps())?.[1]) >= BNXT_INLINE_FIXED ? MAX_INLINE : 0;
}

/** How long a wait polls before it sleeps, on a core of its own. Soft-RoCE needs that core to move the packets. */
export function spinMsOf(driver: Driver): number {
  return driver === 'rxe' ? 0.1 : 1;
}
