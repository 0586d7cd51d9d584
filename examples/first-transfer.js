// Writes an array by RDMA from one queue pair to another, through memory that was registered once.
import { createPool, openDevice } from 'rdma-prereg';

const device = openDevice();
try {
  const pool = createPool({ device, size: '2MiB', remoteAccess: 'read-write' });
  const source = pool.alloc(Float64Array, 65_536);
  const target = pool.alloc(Float64Array, source.length);
  for (let i = 0; i < source.length; i++) source[i] = Math.sqrt(i + 1);

  // Two programs would swap these addresses, and the target's keys, as JSON.
  const sender = device.createQueuePair();
  const receiver = device.createQueuePair();
  sender.connect(receiver.address);
  receiver.connect(sender.address);

  const remote = pool.register(target); // an offset calculation, with no system call
  await sender.write(source, remote);

  if (!target.every((value, i) => value === source[i])) throw new Error('The target differs from the source.');
  console.log(`Wrote ${source.byteLength} bytes by RDMA on ${device.name}, and every byte arrived.`);
  console.log(`${pool.stats().preregisteredBytes} bytes left the pool with no copy and no registration.`);
} finally {
  device.close();
}
