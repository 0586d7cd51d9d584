// Serves a table that clients read by RDMA, with no work for this process. Each client then reports the sum of its rows.
//   node examples/table-server.js [PORT [CLIENTS]]     ends after so many clients, or never
//   node examples/table-client.js HOST PORT
import { createPool, listen, openDevice } from 'rdma-prereg';

const [port = 7471, clients = Number.POSITIVE_INFINITY] = process.argv.slice(2).map(Number);
const [rows, columns] = [4096, 16];

const device = openDevice();
const pool = createPool({ device, size: '1MiB', remoteAccess: 'read' });
const table = pool.alloc(Float64Array, rows * columns);
for (let i = 0; i < table.length; i++) table[i] = i * i;

async function serve({ qp, data }) {
  try {
    const report = new Float64Array(1);
    await qp.recv(report);
    const rowOf = (row) => [...table.subarray(row * columns, (row + 1) * columns)];
    const sum = data.rows.flatMap(rowOf).reduce((total, value) => total + value, 0);
    if (report[0] !== sum) throw new Error(`it reports ${report[0]}, and its rows add up to ${sum}`);
    console.log(`A client read ${data.rows.length} rows, and its sum is right.`);
  } catch (error) {
    // One client's failure does not stop the others.
    console.error(`A client failed: ${error.message}`);
    process.exitCode = 1;
  } finally {
    qp.close();
  }
}

const listener = await listen({ device, port, data: { table: pool.register(table), columns } });
console.log(`Listening on port ${listener.port}.`);

let count = 0;
for await (const client of listener) {
  serve(client); // not awaited, so that clients are served at the same time
  if (++count === clients) break; // which closes the listener, and leaves the connections open
}
