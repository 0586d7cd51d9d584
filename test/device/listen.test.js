// The connection manager sees the kernel's devices, so these run on plain soft-RoCE, and never behind the strict NIC.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFailed, onTestFinished, test } from 'vitest';
import { now, serveEvents } from '../../dist/base/event-loop.js';
import { connect, createPool, listen, openDevice, RdmaError } from '../../dist/index.js';
import { CmChannel } from '../../dist/verbs/cm/channel.js';
import { encodeGreeting, parseGreeting } from '../../dist/verbs/cm/greeting.js';
import { ManagedConnection } from '../../dist/verbs/cm/handshake.js';
import { Device } from '../../dist/verbs/device.js';
import { asOrdinaryUser, ROOT, runScript } from '../support/process.js';
import { expectBytes, fill, outcomes } from '../support/verbs.js';

const host = '192.0.2.1';

function open(options) {
  const device = openDevice(options);
  onTestFinished(() => device.close());
  return device;
}

/** A listener, and a second device for its clients. */
async function openService(options) {
  const [server, client] = [open(), open()];
  const listener = await listen({ device: server, ...options });
  const peers = listener[Symbol.asyncIterator]();
  const take = async () => (await peers.next()).value;
  const dial = (more) => connect({ device: client, host, port: listener.port, ...more });
  return { server, client, listener, take, dial };
}

/** The identifier of a client that has its route, for a test to go on from in its own way. */
async function resolvedId(device, port) {
  const id = CmChannel.of(Device.contextOf(device)).createId('the listener');
  await id.ask((channel, number) => channel.resolveAddress(number, host, port, 5000));
  await id.ask((channel, number) => channel.resolveRoute(number, 0, 5000));
  return id;
}

/** Sends a request with this private data, and then says nothing. */
async function requestOnly(device, port, privateData) {
  const id = await resolvedId(device, port);
  const offer = { qpn: device.createQueuePair().address.qpn, readsIn: 1, readsOut: 1, retries: 6, rnrRetries: 7 };
  await id.ask((channel, number) => channel.connect(number, { ...offer, privateData }));
  return id;
}

test('both ends get the other’s data, and a queue pair on which their pools’ keys work', async () => {
  const [server, device] = [open(), open()];
  const pool = createPool({ device: server, size: '1MiB', remoteAccess: 'read-write' });
  const [table, counter] = [fill(pool.alloc(50_000)), pool.alloc(BigInt64Array, 1)];
  const listener = await listen({ device: server, host, data: [pool.register(table), pool.register(counter)] });
  const largest = 'x'.repeat(4094);
  const { qp, data } = await connect({ device, host: 'guest0', port: listener.port, data: largest });
  let other;
  for await (other of listener) break;
  expect(other.data).toBe(largest);

  // The loop has closed the listener, and the connection lives on.
  expect(await outcomes(connect({ device, host, port: listener.port }))).toEqual(['ERR_CONNECTION_REFUSED']);
  const copy = createPool({ device, size: '1MiB' }).alloc(table.length);
  await qp.read(copy, data[0]);
  expectBytes(copy, table);
  expect(device.stats().preregisteredBytes).toBe(table.length);
  await qp.fetchAdd(data[1], 5);
  expect(counter[0]).toBe(5n);
  const inbox = Buffer.alloc(10);
  expect((await Promise.all([qp.recv(inbox), other.qp.send(Buffer.from('first'))]))[0]).toBe(5);
  expect(() => qp.connect(other.qp.address)).toThrow(/already connected/);
});

test('a close reaches the idle peer, after the messages before it', async () => {
  const { take, dial } = await openService();
  for (const clientCloses of [true, false]) {
    const peers = await Promise.all([dial({ host: 'localhost' }), take()]);
    expect(peers.map(({ data }) => data)).toEqual([undefined, undefined]);
    const [closer, other] = (clientCloses ? peers : peers.toReversed()).map(({ qp }) => qp);
    const pending = outcomes(other.recv(Buffer.alloc(8)), other.recv(Buffer.alloc(8)), other.send(Buffer.of(1)));
    await closer.send(Buffer.from('last'));
    closer.close();
    expect(await pending).toEqual(['ok', 'ERR_DISCONNECTED', 'ERR_DISCONNECTED']);
    expect((await other.closed).code).toBe('ERR_DISCONNECTED');
    expect(await closer.closed).toBeUndefined();
    expect(await outcomes(other.ping())).toEqual(['ERR_DISCONNECTED']);
  }
});

test('a client that closes at once is still yielded, with its data', async () => {
  const { take, dial } = await openService({ data: 'hello' });
  (await dial({ data: 7 })).qp.close();
  const { qp, data } = await take();
  expect([data, (await qp.closed).code]).toEqual([7, 'ERR_DISCONNECTED']);
});

test('clients beyond the backlog try again, until there is room or they give up', async () => {
  const { listener, take, dial } = await openService({ backlog: 2 });
  await Promise.all([dial({ data: 1 }), dial({ data: 1 })]);
  const [late, aborter] = [dial({ data: 2 }), new AbortController()];
  const aborted = outcomes(dial({ signal: aborter.signal }));
  await expect(dial({ timeoutMs: 1500 })).rejects.toThrow(/timed out.*backlog is full/);
  aborter.abort();
  expect(await aborted).toEqual(['ERR_ABORTED']);
  expect([(await take()).data, (await take()).data, (await take()).data]).toEqual([1, 1, 2]);

  const [taken, untaken] = [await late, await dial()];
  listener.close();
  expect((await untaken.qp.closed).code).toBe('ERR_DISCONNECTED');
  await taken.qp.ping();
  expect(await take()).toBeUndefined();
});

test('clients that send garbage or stay silent are dropped, and the next is served', async () => {
  const { client, listener, take, dial } = await openService({ backlog: 1 });
  const greeting = (dataBytes) => encodeGreeting({ mtu: 1024, maxMessageBytes: 65_536, dataBytes });
  await expect(requestOnly(client, listener.port, greeting(2 ** 30))).rejects.toThrow(/does not understand/);

  const side = { depths: { sendDepth: 1, recvDepth: 1 }, data: Buffer.from('{not JSON') };
  const { qp } = await new ManagedConnection(await resolvedId(client, listener.port), side).request();
  expect((await qp.closed).code).toBe('ERR_DISCONNECTED');

  const silent = await requestOnly(client, listener.port, greeting(10));
  const dropped = new Promise((resolve) => {
    silent.onFailure = resolve;
  });
  await dial({ data: 'next' });
  expect((await take()).data).toBe('next');
  await dropped;
});

test('the time of a blocking call is not held against a client', async () => {
  const { client, listener } = await openService({ backlog: 1 });
  const privateData = encodeGreeting({ mtu: 1024, maxMessageBytes: 65_536, dataBytes: 10 });
  const offer = { qpn: client.createQueuePair().address.qpn, readsIn: 1, readsOut: 1, retries: 6, rnrRetries: 7 };
  const next = await resolvedId(client, listener.port);
  await requestOnly(client, listener.port, privateData);
  for (const end = now() + 3200; now() < end; ) serveEvents(100);
  const answer = next.ask((channel, number) => channel.connect(number, { ...offer, privateData }));
  for (const end = now() + 10_000; !next.mayRetry && now() < end; ) serveEvents(100);
  await expect(answer).rejects.toThrow(/backlog is full/);
});

test('a rejection that comes after connect has resolved is a disconnect', async () => {
  const { client, dial } = await openService();
  const { qp } = await dial();
  const [id] = CmChannel.of(Device.contextOf(client)).ids.values();
  id.handle({ type: 8, status: 28, privateData: Buffer.of() });
  expect((await qp.closed).code).toBe('ERR_DISCONNECTED');
});

test('a client that is dropped after the reply tries again', async () => {
  const device = open();
  const server = CmChannel.of(Device.contextOf(device)).createId('the listener');
  const port = server.call((channel, number) => channel.bind(number, host, 0));
  server.call((channel, number) => channel.listen(number, 8));
  let requests = 0;
  server.onRequest = (client, privateData) => {
    const side = { depths: { sendDepth: 1, recvDepth: 1 }, data: Buffer.from(`${++requests}`) };
    outcomes(new ManagedConnection(client, side).accept(parseGreeting(privateData)));
    if (requests === 1) client.fail(new RdmaError('ERR_TIMEOUT', 'It was too slow.'));
  };
  expect((await connect({ device, host, port })).data).toBe(2);
});

test('an address that cannot be used is refused with its cause', async () => {
  const { server: device, listener, dial } = await openService();
  expect(
    await outcomes(
      listen({ device, port: listener.port }),
      listen({ device, host: '192.0.2.2' }),
      listen({ device, host: 'localhost' }),
      listen({ device, sendDepth: 0 }),
      dial({ host: '198.51.100.1' }),
    ),
  ).toEqual([
    'ERR_ADDRESS_IN_USE',
    'ERR_WRONG_DEVICE',
    'ERR_WRONG_DEVICE',
    'ERR_INVALID_ARGUMENT',
    'ERR_PEER_UNREACHABLE',
  ]);
});

test('an address of another device is refused at either end', async () => {
  const shell = (line) => execFileSync('sh', ['-ec', `PATH=$PATH:/usr/sbin:/sbin; ${line}`]);
  onTestFinished(() => shell('rdma link delete rxe1; ip link delete second; ip link delete plain'));
  shell(`ip link add plain up type dummy; ip address add 203.0.113.129/25 dev plain
         ip link add second up type dummy; ip address add 203.0.113.1/25 dev second
         rdma link add rxe1 type rxe netdev second`);
  // In a process of its own, since librdmacm keeps a device open for good, and rxe1 could then not be deleted.
  const { stdout, stderr } = await runScript(
    `import { connect, listen, openDevice } from 'rdma-prereg';
     const [device, second] = ['rxe0', 'rxe1'].map((name) => openDevice({ name }));
     const { port } = await listen({ device });
     const report = ({ code, message }) => console.log(code, message);
     for (const host of ['203.0.113.129', '203.0.113.1']) {
       await connect({ device, host, port }).catch(report);
       await listen({ device, host }).catch(report);
     }
     await connect({ device: second, host: '203.0.113.1', port }).catch(report);
     process.exit();`,
  );
  const none = /^ERR_WRONG_DEVICE .* no RDMA device/;
  const other = /^ERR_WRONG_DEVICE .*openDevice\(\{ name: 'rxe1', port: 1 \}\)/;
  const lines = [none, none, other, other, /^ERR_CONNECTION_REFUSED .*another device/];
  expect(stdout.trim().split('\n'), stderr).toEqual(lines.map((line) => expect.stringMatching(line)));
});

test('closing a device ends its listener, its connections and its pending connect', async () => {
  const { server, client, listener, take, dial } = await openService();
  const [ours, theirs] = await Promise.all([take(), dial()]);
  const waiting = take();
  server.close();
  expect([await waiting, await ours.qp.closed]).toEqual([undefined, undefined]);
  expect((await theirs.qp.closed).code).toBe('ERR_DISCONNECTED');
  listener.close();

  // It has the same port, and no room.
  await listen({ device: open(), port: listener.port, backlog: 1 });
  await dial();
  const pending = [dial()];
  await sleep(50);
  pending.push(dial());
  client.close();
  expect(await outcomes(...pending, listen({ device: client }))).toEqual(['ERR_CLOSED', 'ERR_CLOSED', 'ERR_CLOSED']);
});

test('a worker that is terminated, and a process that runs out of work, are heard of', async () => {
  const { listener, take } = await openService();
  const prelude = `
    const { connect, listen, openDevice } = await import(${JSON.stringify(new URL('../../dist/index.js', import.meta.url))});
    const device = openDevice();
    const dial = () => connect({ device, host: '${host}', port: ${listener.port} });`;
  const worker = `${prelude}
    await Promise.all([dial(), listen({ device })]);
    (await import('node:worker_threads')).parentPort.postMessage('up');`;
  const child = runScript(
    `import { once } from 'node:events';
     import { Worker } from 'node:worker_threads';
     ${prelude}
     const worker = new Worker(new URL('data:text/javascript,' + encodeURIComponent(${JSON.stringify(worker)})));
     await once(worker, 'message');
     await worker.terminate();
     console.log((await (await dial()).qp.closed).code);
     await dial();
     await listen({ device, port: 80 }).catch(({ code }) => console.log(code));`,
    { prefix: asOrdinaryUser() },
  );
  // If the process fails, nothing more comes.
  child.then(() => sleep(2000)).then(() => listener.close());
  onTestFailed(async () => console.error(await child));
  // The process waits on its second connection, so the end of the first can only be the worker's.
  expect((await (await take()).qp.closed).code).toBe('ERR_DISCONNECTED');
  const { qp } = await take();
  await sleep(300);
  qp.close();
  expect((await (await take()).qp.closed).code).toBe('ERR_DISCONNECTED');
  expect(await child).toMatchObject({ status: 0, stdout: 'ERR_DISCONNECTED\nERR_INVALID_ARGUMENT\n', stderr: '' });
});

test('the table server and its client check each other, as an ordinary user', async () => {
  function start(...args) {
    const [command, ...rest] = [...asOrdinaryUser(), process.execPath, ...args];
    const child = spawn(command, rest, { cwd: `${ROOT}examples`, stdio: ['ignore', 'pipe', 'inherit'] });
    onTestFinished(() => child.kill('SIGKILL'));
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    return { exit: once(child, 'exit'), line: async () => (await lines.next()).value };
  }
  const server = start('table-server.js', '0', '1');
  const client = start('table-client.js', 'localhost', /\d+/.exec(await server.line())[0]);
  expect(await client.line()).toMatch(/every value is right/);
  expect(await server.line()).toMatch(/its sum is right/);
  expect([...(await client.exit), ...(await server.exit)]).toEqual([0, null, 0, null]);
});
