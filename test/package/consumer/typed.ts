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

world.sendSync(array, { to: 0, tag: 1, timeoutMs: 10 });
export const source: number = world.recvSync(array).from;
export const neighbour: number | null = world.sendrecvSync(array, array, { to: null, from: null }).from;
world.barrierSync({ timeoutMs: 10 });
world.broadcastSync(array, { root: 0 });
world.reduceSync(array, { op: 'max', root: 0 });
world.allreduceSync(world.alloc(BigInt64Array, 1), { op: (a, b) => a + b + 1n });
world.reduceScatterSync(array, { into: array });
world.scanSync(array, { exclusive: true });
world.gatherSync(array, { into: null });
world.scatterSync(null, { into: array });
world.allgatherSync(array, { into: array, counts: [8] });
world.alltoallSync(array, { into: array });

export function codeOf(thrown: unknown): ErrorCode | undefined {
  return thrown instanceof RdmaError ? thrown.code : undefined;
}

// @ts-expect-error: no such access
createPool({ size: 1, remoteAccess: 'write' });
// @ts-expect-error: no such operator
await world.allreduce(array, { op: 'mean' });
// @ts-expect-error: a blocking call takes no signal
world.recvSync(array, { signal: AbortSignal.abort() });
// @ts-expect-error: nor does a collective
world.allreduceSync(array, { signal: AbortSignal.abort() });
// @ts-expect-error: the source may be null
world.recvSync(array, { from: null }).from satisfies number;
// @ts-expect-error: internal
pool.heap;
// @ts-expect-error: internal
device.context;
// @ts-expect-error: only the entry points can be imported
await import('rdma-prereg/dist/memory/heap.js');
