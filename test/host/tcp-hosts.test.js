// Jobs across test hosts: that they run, how their connections grow, and which addresses they take.
import { expect, test } from 'vitest';
import { argsFor, makeHosts, outputsOf, PORT, PRELUDE, startJob, v4Of, v6Of } from '../support/hosts.js';
import { modelSource } from '../support/model/job.js';
import { runRanks } from '../support/ranks.js';

const SUM = `${PRELUDE}
  const world = await init();
  const sum = new Float64Array(50_000).fill(world.rank + 1);
  await world.allreduce(sum);
  console.log(world.transport, sum.at(-1));`;

test('8 hosts of 2 ranks run the examples and the random model', { timeout: 180_000 }, async ({ onTestFinished }) => {
  const hosts = await makeHosts(8, onTestFinished);
  const run = async (program) => (await outputsOf(startJob(hosts, program, onTestFinished, { perHost: 2 }))).join('');
  expect(await run(['examples/heat.js', '64', '10'])).toMatch(/on 16 rank\(s\): .*, as in the serial run/);
  expect(await run(['examples/gradient-descent.js', '100', '10'])).toMatch(/on 16 rank\(s\): .*, as in the serial run/);
  expect(await run(['examples/key-value.js'])).toMatch(/found/);
  expect(await run(modelSource({ seed: 23, steps: 40 }))).toBe('shm+tcp');
});

test("64 hosts start, allreduce and close, and a rank's connections grow as the logarithm", {
  timeout: 180_000,
}, async ({ onTestFinished }) => {
  // Rank 5 is late, so the others stall, and a receive from any rank waits. Neither may connect everyone.
  const source = `${PRELUDE}
    const world = await init({ timeoutMs: 170_000 });
    const sum = Float64Array.of(world.rank);
    const fromAny = world.recv(Buffer.alloc(1));
    if (world.rank === 5) compute(1500);
    await world.allreduce(sum);
    await world.send(Buffer.alloc(1), { to: (world.rank + 1) % world.size });
    await fromAny;
    await world.barrier();
    const connections = tcpSockets().filter(({ listens, port, remotePort }) => !listens && port !== ${PORT} && remotePort !== ${PORT});
    await world.close();
    console.log(JSON.stringify([sum[0], connections.length, world.failedRanks.length, tcpSockets().length]));`;
  const hosts = await makeHosts(64, onTestFinished);
  const results = (await outputsOf(startJob(hosts, source, onTestFinished))).map((line) => JSON.parse(line));
  expect(results.map(([sum, , failed, left]) => [sum, failed, left])).toEqual(Array(64).fill([2016, 0, 0]));
  const counts = results.map(([, count]) => count);
  expect(Math.min(...counts)).toBeGreaterThanOrEqual(Math.log2(64));
  expect(Math.max(...counts)).toBeLessThanOrEqual(3 * Math.log2(64));
});

test.concurrent('hosts that have only IPv6', async ({ onTestFinished }) => {
  const hosts = await makeHosts(2, onTestFinished, (index) => [`${v6Of(index)}/64`]);
  const job = startJob(hosts, SUM, onTestFinished, { root: `[${v6Of(0)}]`, perHost: 2 });
  expect(await outputsOf(job)).toEqual(Array(4).fill('shm+tcp 10'));
});

/** Each has the same private address, one that drops all packets, one where another program listens, and one that works. */
async function hostsWithManyAddresses(onTestFinished) {
  const addressesOf = (index) => [
    '172.17.0.1/16',
    `10.1.0.${index + 1}/24`,
    `10.2.0.${index + 1}/24`,
    `${v4Of(index)}/24`,
  ];
  const hosts = await makeHosts(3, onTestFinished, addressesOf);
  for (const host of hosts)
    await host.filter('ip daddr 10.1.0.0/24 drop', 'ip daddr 10.2.0.0/24 meta l4proto tcp reject with tcp reset');
  return hosts;
}

test.concurrent('hosts with many addresses find the one that works', async ({ onTestFinished }) => {
  const hosts = await hostsWithManyAddresses(onTestFinished);
  expect(await outputsOf(startJob(hosts, SUM, onTestFinished))).toEqual(Array(3).fill('tcp 6'));
});

test.concurrent('if none works, the error lists what was tried', async ({ onTestFinished }) => {
  const hosts = (await hostsWithManyAddresses(onTestFinished)).slice(0, 2);
  await hosts[1].filter('ip daddr 10.1.0.0/24 drop', `tcp sport != ${PORT} tcp flags syn reject with tcp reset`);
  await hosts[0].filter(`tcp dport != ${PORT} tcp flags syn drop`);
  const source = `${PRELUDE}
    const world = await init();
    const { code, rank, message } = await errorOf(() => world.barrier());
    console.log(code, rank, message);`;
  const [first] = await outputsOf(startJob(hosts, source, onTestFinished, { env: { PREREG_FAILURE_TIMEOUT: '2s' } }));
  const tried = String.raw`10\.1\.0\.2:\d+ \(no answer\), 10\.2\.0\.2:\d+ \(connection refused\), 10\.77\.0\.2:\d+ \(connection refused\)`;
  expect(first).toMatch(
    new RegExp(`^ERR_RANK_FAILED 1 Rank 1 cannot be reached over TCP: it was tried at ${tried}\\. .*PREREG_SUBNET`),
  );
});

test.concurrent('PREREG_SUBNET chooses the address, and the port is open on no other', async ({ onTestFinished }) => {
  const hosts = await makeHosts(2, onTestFinished, (index) => [`${v4Of(index)}/24`, `10.2.0.${index + 1}/24`]);
  const source = `${PRELUDE}
    const world = await init().catch(({ code, message }) => void console.log(code, message));
    await world?.barrier();
    const ours = tcpSockets().filter(({ port, remotePort }) => port !== ${PORT} && remotePort !== ${PORT});
    if (world) console.log(ours.map(({ local }) => Buffer.from(local.split(':')[0], 'hex').reverse().join('.')).join());
    await world?.barrier();`;
  const run = (PREREG_SUBNET) => outputsOf(startJob(hosts, source, onTestFinished, { env: { PREREG_SUBNET } }));
  for (const [index, line] of (await run('10.2.0.0/24')).entries())
    expect(line).toMatch(new RegExp(`^10.2.0.${index + 1}(,10.2.0.${index + 1})+$`));
  expect((await run('10.3.0.0/24'))[1]).toMatch(
    /^ERR_INVALID_ARGUMENT PREREG_SUBNET is 10.3.0.0\/24, .* 10.77.0.2\/24 on eth0/,
  );
});

test.concurrent('ranks of one launcher host that cannot share memory count as separate hosts', async ({
  onTestFinished,
}) => {
  const hosts = await makeHosts(2, onTestFinished);
  const [first, second] = hosts.map(({ enter }) => enter.join(' '));
  const flags = ['--exec', 'sh', '-c', `[ $PMI_RANK = 1 ] && exec ${second} node "$0"; exec ${first} node "$0"`];
  const { stdout, stderr } = await runRanks(3, SUM, { flags });
  expect([stdout.trim().split('\n').sort(), stderr]).toEqual([['shm+tcp 6', 'shm+tcp 6', 'tcp 6'], '']);
});

test.concurrent('rank 0 warns once of a device that goes unused, and asking for verbs never falls back', async ({
  onTestFinished,
}) => {
  const hosts = await makeHosts(3, onTestFinished);
  const run = (env) => Promise.all(startJob(hosts, SUM, onTestFinished, { env }).map(({ ended }) => ended));
  const ends = await run({ PREREG_DEVICE: 'absent0' });
  expect(ends.map(({ stdout }) => stdout)).toEqual(Array(3).fill('tcp 6\n'));
  expect(ends.map(({ stderr }) => stderr.match(/RdmaWarning/g)?.length)).toEqual([1, undefined, undefined]);
  expect(ends[0].stderr).toMatch(/The RDMA device of rank 0 on host0 goes unused, and the job uses TCP.*prereg doctor/);
  for (const { stderr } of await run({ PREREG_TRANSPORT: 'verbs', PREREG_DEVICE: 'absent0' }))
    expect(stderr).toContain('ERR_NO_DEVICE');
});

test.concurrent('no port opens unless TCP or the rendezvous is in use, and then no wider than it must', async ({
  onTestFinished,
}) => {
  const source = `${PRELUDE}
    const world = await init();
    await world.barrier();
    console.log(world.transport, tcpSockets().flatMap(({ listens, local }) => (listens ? local.split(':')[0] : [])).join());`;
  expect((await runRanks(2, source)).stdout).toBe('shm \n'.repeat(2));
  expect((await runRanks(1, source, { flags: ['--transport', 'tcp'] })).stdout).toBe('tcp \n');
  expect((await runRanks(2, source, { flags: ['--transport', 'tcp'] })).stdout).toBe('tcp 0100007F\n'.repeat(2));
  // The rendezvous closes its port once the ranks have met.
  const hosts = await makeHosts(1, onTestFinished);
  expect(await outputsOf(startJob(hosts, argsFor(source, onTestFinished), onTestFinished, { perHost: 2 }))).toEqual([
    'shm',
    'shm',
  ]);
});
