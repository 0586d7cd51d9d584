import { init } from 'rdma-prereg/mpi';

const world = await init();
const sum = world.alloc(Float64Array, 1).fill(world.rank + 1);
await world.allreduce(sum);
if (world.rank === 0) console.log(`${sum[0]} over ${world.transport}`);
await world.close();
