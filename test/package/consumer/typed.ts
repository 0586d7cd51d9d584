import { createPool, type ErrorCode, listDevices, openDevice, type PortInfo, RdmaError } from 'rdma-prereg';
import { bootLwk } from 'rdma-prereg/lwk';
import { init } from 'rdma-prereg/mpi';

export const ports: PortInfo[] = listDevices().flatMap((info) => info.ports);
using device = openDevice();
using pool = createPool({ device, size: '64MiB', remoteAccess: 'read-write' });
const array: Float64Array = pool.alloc(Float64Array, 8);
await device.createQueuePair().write(array, pool.register(array));

await using lwk = await bootLwk({ device, size: '64MiB', unmap: 'lazy' });
await using world = await init({ pool: lwk });
export const sender: number = (await world.recv(array)).from;
await world.allreduce(world.alloc(BigInt64Array, 1), { op: (a, b) => a + b + 1n });

export function codeOf(thrown: unknown): ErrorCode | undefined {
  return thrown instanceof RdmaError ? thrown.code : undefined;
}

// @ts-expect-error: no such access
createPool({ size: 1, remoteAccess: 'write' });
// @ts-expect-error: no such operator
await world.allreduce(array, { op: 'mean' });
// @ts-expect-error: internal
pool.heap;
// @ts-expect-error: internal
device.context;
// @ts-expect-error: only the entry points can be imported
await import('rdma-prereg/dist/memory/heap.js');
