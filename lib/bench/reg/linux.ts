// The baselines: ibv_reg_mr on anonymous memory, by the shortest path that we have to it.
import { type AddressRange, core } from '../../base/core-addon.js';
import { native } from '../../base/errors.js';
import { verbs } from '../../verbs/addon.js';
import { Device } from '../../verbs/device.js';
import { accessFlags } from '../../verbs/mr.js';
import { batchOf } from '../batch.js';
import type { Sampler } from '../measure.js';
import { timeNs } from '../statistics.js';

type Register = (address: number, bytes: number) => { close(): void };

/** Leaves out the bookkeeping of `registerMemory`, which would slow the baseline. */
export function bareRegister(device: Device): Register {
  const { native: context, local, registrations } = Device.contextOf(device);
  const access = accessFlags('read-write', local.limits.atomics);
  const { MemoryRegion } = verbs();
  return (address, bytes) =>
    registrations.pin('a buffer', bytes, () => new MemoryRegion(context, access, address, bytes));
}

/** With `touched`, the pages are present beforehand. Without, each batch gets pages that were never faulted in. */
export function linuxSampler(register: Register, bytes: number, touched: boolean): Sampler {
  const { count, stride } = batchOf(bytes);
  const span = count * stride;
  const range: AddressRange = native(() => new (core().AddressRange)(span));
  const mapFresh = (): void => native(() => range.mapAnonymous(range.address, span));
  if (touched) {
    mapFresh();
    core().zero(range.address, span);
  }

  return () => {
    if (!touched) mapFresh();
    const { address } = range;
    const regions: ReturnType<Register>[] = [];
    try {
      const ns = timeNs(() => {
        for (let i = 0; i < count; i++) regions.push(register(address + i * stride, bytes));
      });
      return ns / count;
    } finally {
      for (const region of regions) region.close();
    }
  };
}
