// Reads rows of the table of table-server.js by RDMA, checks them, and reports their sum.
//   node examples/table-client.js [HOST [PORT]]
import { connect, createPool, openDevice } from 'rdma-prereg';

const [host = 'localhost', port = 7471] = process.argv.slice(2);
const rows = [0, 7, 1000, 4095];

const device = openDevice();
try {
  const { qp, data } = await connect({ device, host, port: Number(port), data: { rows } });
  const { table, columns } = data;

  const pool = createPool({ device, size: '1MiB' });
  const copies = rows.map(() => pool.alloc(Float64Array, columns));
  await Promise.all(copies.map((copy, i) => qp.read(copy, table, { remoteOffset: rows[i] * copy.byteLength })));

  let sum = 0;
  for (const [i, copy] of copies.entries()) {
    for (const [column, value] of copy.entries()) {
      if (value !== (rows[i] * columns + column) ** 2) throw new Error(`Row ${rows[i]} is wrong.`);
      sum += value;
    }
  }
  await qp.send(Float64Array.of(sum));
  console.log(`Read ${rows.length} rows from ${host} by RDMA, and every value is right.`);
} finally {
  device.close();
}
