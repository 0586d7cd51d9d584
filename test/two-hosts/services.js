// listen and connect between two guests: the first serves, and the second has the clients.
import assert from 'node:assert/strict';
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, createPool, listen, openDevice } from 'rdma-prereg';

const [PORT, RPING_PORT] = [7471, 7472];
const RPING_ROUNDS = 3;
const RPING = ['-C', `${RPING_ROUNDS}`, '-S', '100', '-V'];
const CROWD = 12;

const role = process.argv[2];
const device = openDevice({ name: role === 'second port' ? 'rxe1' : 'rxe0' });
const pool = createPool({ device, size: '1MiB', remoteAccess: 'read-write' });

async function dial(data, port = PORT) {
  for (let tries = 1; ; tries++) {
    try {
      return await connect({ device, host: 'guest0', port, data });
    } catch (error) {
      if (error.code !== 'ERR_CONNECTION_REFUSED' || tries === 300) throw error;
      await sleep(100);
    }
  }
}

function run(command, args) {
  return once(spawn(command, args, { stdio: ['ignore', 'ignore', 'inherit'] }), 'exit');
}

// In each round of rping, the client names a buffer for the server to read, and then one for it to write that back to.
// A name is an address, an rkey and a length, in 16 bytes. The server answers each with 16 bytes.
async function serveRping(qp) {
  const [message, text] = [pool.alloc(16), pool.alloc(100)];
  for (let round = 0; round < RPING_ROUNDS; round++) {
    for (const operation of ['read', 'write']) {
      assert.equal(await qp.recv(message), 16);
      const remoteAddress = Number(message.readBigUInt64BE(0));
      await qp[operation](text, { remoteAddress, rkey: message.readUInt32BE(8), length: message.readUInt32BE(12) });
      assert.match(text.toString(), new RegExp(`^rdma-ping-${round}: `));
      await qp.send(message);
    }
  }
}

async function callRping() {
  const { qp, data } = await dial('not for rping', RPING_PORT);
  assert.equal(data, undefined);
  const [message, source, sink] = [pool.alloc(16), pool.alloc(100), pool.alloc(100)];
  for (let round = 0; round < RPING_ROUNDS; round++) {
    source.fill(`round ${round} `, 0, 99);
    for (const { remoteAddress, rkey, length } of [pool.register(source), pool.register(sink)]) {
      message.writeBigUInt64BE(BigInt(remoteAddress), 0);
      message.writeUInt32BE(rkey, 8);
      message.writeUInt32BE(length, 12);
      await Promise.all([qp.recv(Buffer.alloc(16)), qp.send(message)]);
    }
    assert.deepEqual(sink, source);
  }
  qp.close();
}

async function serve() {
  const counter = pool.alloc(BigInt64Array, 1);
  const rping = run('rping', ['-s', '-a', '192.0.2.1', '-p', `${RPING_PORT}`, ...RPING]);
  const ends = [];
  async function attend({ qp, data = 'rping' }) {
    if (data === 'rping') await serveRping(qp);
    if (data === 'dismissed') qp.close();
    const error = data === 'cut off' ? await qp.recv(Buffer.alloc(1)).catch((thrown) => thrown) : await qp.closed;
    return `${data}: ${error?.code}`;
  }
  for await (const peer of await listen({ device, port: PORT, backlog: 4, data: pool.register(counter) })) {
    ends.push(attend(peer));
    if (peer.data === 'cut off') break;
  }
  const gone = ['killed', 'rping', 'second port', ...Array(CROWD).fill('closes')].map(
    (name) => `${name}: ERR_DISCONNECTED`,
  );
  const expected = [...gone, 'dismissed: undefined', 'cut off: ERR_PEER_UNREACHABLE'];
  assert.deepEqual((await Promise.all(ends)).sort(), expected.sort());
  assert.equal(counter[0], BigInt(CROWD + 2));
  assert.deepEqual(await rping, [0, null]);
  console.log(`${ends.length} clients came and went`);
}

async function visit(name) {
  const { qp, data } = await dial(name);
  await qp.fetchAdd(data, 1);
  return qp;
}

/**
 * The routing table prefers the first port, which is in the same subnet. A macvlan would not do as the second: its
 * addresses become GIDs of its parent. So a veth pair shares the first port's wire.
 */
async function visitFromSecondPort() {
  const shell = (line) => execFileSync('sh', ['-ec', `PATH=$PATH:/usr/sbin:/sbin; ${line}`]);
  shell(`modprobe -a veth sch_ingress cls_matchall act_mirred; echo 1 >/proc/sys/net/ipv4/conf/all/arp_ignore
         ip link add second up type veth peer wire; ip link set wire up; ip link set roce0 promisc on
         tc qdisc add dev roce0 ingress; tc filter add dev roce0 ingress matchall action mirred egress mirror dev wire
         tc qdisc add dev wire ingress; tc filter add dev wire ingress matchall action mirred egress redirect dev roce0
         ip address add 192.0.2.12/24 dev second metric 100
         rdma link add rxe1 type rxe netdev second`);
  try {
    assert.deepEqual(await run(process.execPath, [process.argv[1], 'second port']), [0, null]);
  } finally {
    shell('rdma link delete rxe1; tc qdisc delete dev roce0 ingress; ip link delete second');
  }
}

async function beClients() {
  const killed = run(process.execPath, [process.argv[1], 'killed']);
  await Promise.all(Array.from({ length: CROWD }, async () => (await visit('closes')).close()));
  assert.equal((await (await dial('dismissed')).qp.closed).code, 'ERR_DISCONNECTED');
  assert.deepEqual(await run('rping', ['-c', '-a', '192.0.2.1', '-p', `${PORT}`, ...RPING]), [0, null]);
  await callRping();
  assert.deepEqual(await killed, [null, 'SIGKILL']);
  await visitFromSecondPort();

  // To the server, this host vanishes: not even its disconnect arrives.
  const { qp } = await dial('cut off');
  await qp.ping();
  const queueing = (...words) => execFileSync('/usr/sbin/tc', ['qdisc', 'replace', 'dev', 'roce0', 'root', ...words]);
  queueing('netem', 'loss', '100%');
  try {
    qp.close();
    await sleep(200);
  } finally {
    queueing('pfifo', 'limit', '100000');
  }
}

if (role === 'second port') await visit(role);
else if (role === 'killed') {
  await visit('killed');
  process.kill(process.pid, 'SIGKILL');
} else await (hostname() === 'guest0' ? serve() : beClients());
device.close();
