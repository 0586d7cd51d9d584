// With neighbours and remote ranks in one window, every atomic has to go through its target's NIC.
import { init } from 'rdma-prereg/mpi';
import { runScenarios } from '../support/window-scenarios.js';

const world = await init();
await runScenarios(world);
if (world.rank === 0) console.log(`windows over ${world.transport} are right`);
await world.close();
