// Deaths, partitions and loss between test hosts. These mostly wait, so they run side by side.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { makeHosts, outputsOf, PRELUDE, startJob, v4Of } from '../support/hosts.js';

/** What docs/failures.md promises. */
const STATED_MS = 10_000;

test.concurrent('a rank that computes for a minute is alive', { timeout: 120_000 }, async ({ onTestFinished }) => {
  // Rank 0 fills its socket to it, rank 3 calls it for the first time, and rank 2 waits for any rank.
  const source = `${PRELUDE}
    const world = await init();
    const large = Buffer.alloc(world.rank < 2 ? 64 << 20 : 0, world.rank + 7);
    if (world.rank === 0) await world.send(large, { to: 1 });
    if (world.rank === 3) await sleep(5000), await world.sendValue('first', { to: 1 });
    if (world.rank === 2) await world.recvValue();
    if (world.rank === 1) {
      await world.probe({ from: 0 });
      const receive = world.recv(large, { from: 0 });
      compute(60_000);
      await Promise.all([receive, world.recvValue({ from: 3 }), world.sendValue('at last', { to: 2 })]);
      assert(!large.includes(8));
    }
    await world.barrier();
    console.log(world.failedRanks.length);`;
  const hosts = await makeHosts(4, onTestFinished);
  expect(await outputsOf(startJob(hosts, source, onTestFinished))).toEqual(['0', '0', '0', '0']);
});

/** Every rank prints when its call fails and whom it blames, and later whom it has lost. */
const survivor = (call) => `${PRELUDE}
  const world = await init();
  console.log('ready');
  await nextLine();
  const { code, rank } = await errorOf(() => ${call});
  const failedAt = Date.now();
  await world.close();
  console.log(JSON.stringify({ code, rank, failedAt }));`;

/** Runs 4 hosts of 2 ranks, and calls `strike` once the calls are under way. Gives what the ranks that live have printed. */
async function afterStrike(call, onTestFinished, strike) {
  const hosts = await makeHosts(4, onTestFinished);
  const ranks = startJob(hosts, survivor(call), onTestFinished, { perHost: 2 });
  await Promise.all(ranks.map(({ printed }) => printed('ready')));
  for (const { child } of ranks) child.stdin.end('\n');
  await sleep(1000);
  const killed = await strike(hosts);
  const struckAt = Date.now();
  for (const rank of killed) ranks[rank].child.kill('SIGKILL');
  const outputs = await outputsOf(ranks.filter((_, rank) => !killed.includes(rank)));
  return outputs.map((text) => {
    const { code, rank, failedAt } = JSON.parse(text.split('\n')[1]);
    expect(code).toBe('ERR_RANK_FAILED');
    expect(failedAt - struckAt).toBeGreaterThanOrEqual(0);
    expect(failedAt - struckAt).toBeLessThan(STATED_MS);
    return rank;
  });
}

const CALLS = [
  ['a receive from any rank', 'world.recv(Buffer.alloc(1), { timeoutMs: 40_000 })'],
  ['a loop of collectives', '(async () => { for (;;) await world.allreduce(new Int32Array(4)), await sleep(50); })()'],
];

for (const [name, call] of CALLS) {
  test.concurrent(`a killed rank is an error on every survivor: ${name}`, async ({ onTestFinished }) => {
    expect(await afterStrike(call, onTestFinished, () => [0])).toEqual(Array(7).fill(0));
  });

  test.concurrent(`a host that vanishes is an error on every survivor: ${name}`, async ({ onTestFinished }) => {
    const blamed = await afterStrike(call, onTestFinished, (hosts) => hosts[2].unplug().then(() => [4, 5]));
    expect(blamed.map((rank) => rank >> 1)).toEqual(Array(6).fill(2));
  });

  test.concurrent(`a lasting partition is an error on both sides: ${name}`, async ({ onTestFinished }) => {
    const blamed = await afterStrike(call, onTestFinished, async (hosts) => {
      const otherSide = (index) => (index < 2 ? [2, 3] : [0, 1]).map(v4Of).join(', ');
      await Promise.all(hosts.map((host, index) => host.filter(`ip saddr { ${otherSide(index)} } drop`)));
      return [];
    });
    expect(blamed.map((rank) => rank >> 2)).toEqual([1, 1, 1, 1, 0, 0, 0, 0]);
  });
}

test.concurrent('with 1% loss and cuts of 2 s, every byte arrives', async ({ onTestFinished }) => {
  const source = `${PRELUDE}
    const world = await init();
    const { rank, size } = world;
    const stop = new Uint8Array(1);
    if (rank === 0) nextLine().then(() => (stop.next = 1));
    console.log('ready');
    let bytes = 0;
    for (let round = 0; stop[0] === 0; round++) {
      const [to, from] = [(rank + 1) % size, (rank + size - 1) % size];
      const length = [5, 3001, 65_536, 200_003, 1_500_000][round % 5];
      const into = Buffer.alloc(length);
      await world.sendrecv(Buffer.alloc(length, round + ' from ' + rank), into, { to, from });
      assert(into.equals(Buffer.alloc(length, round + ' from ' + from)));
      bytes += length;
      await world.broadcast(stop.fill(stop.next ?? 0));
      await sleep(10);
    }
    console.log(bytes > 1_500_000, world.failedRanks.length);`;
  const hosts = await makeHosts(3, onTestFinished);
  const loss = 'numgen random mod 100 < 1 counter drop';
  // Without this, a packet between two namespaces may be 64 KiB.
  for (const host of hosts) await host.shell('ip link set eth0 gso_max_segs 1').then(() => host.filter(loss));
  const ranks = startJob(hosts, source, onTestFinished);
  await Promise.all(ranks.map(({ printed }) => printed('ready')));
  for (let cut = 0; cut < 3; cut++) {
    // The kernel ends each cut by itself, however busy this process is.
    await hosts[1].shell(`nft 'add set inet test cut { type ipv4_addr; flags timeout; }'`);
    if (cut === 0) await hosts[1].shell(`nft 'add rule inet test input ip daddr @cut counter drop'`);
    await hosts[1].shell(`nft 'add element inet test cut { ${v4Of(1)} timeout 2s }'`);
    await sleep(5000);
  }
  ranks[0].child.stdin.end('\n');
  // The cuts are of one direction. Where TCP's retries fall into two of them, a rank rightly says that its data does not arrive.
  const notice = /^rdma-prereg: rank \d's host answers, but rank \d's data does not reach it.*\n/;
  for (const { ended } of ranks) {
    const { status, stdout, stderr } = await ended;
    expect([status, stdout, stderr.replace(notice, '')]).toEqual([0, 'ready\ntrue 0\n', '']);
  }
  const dropped = [...(await hosts[1].shell('nft list ruleset')).matchAll(/packets (\d+)/g)];
  expect(dropped.map(([, packets]) => Number(packets) > 0)).toEqual([true, true]);
});

test.concurrent('a network that drops large packets is named, and the job goes on once it is mended', async ({
  onTestFinished,
}) => {
  const source = `${PRELUDE}
    const world = await init();
    await world.broadcast(Buffer.alloc(8000));
    await world.barrier();`;
  const hosts = await makeHosts(2, onTestFinished);
  await hosts[1].filter('meta length > 1400 drop');
  const ranks = startJob(hosts, source, onTestFinished);
  await expect.poll(() => ranks[0].output.stderr, { timeout: 40_000 }).toMatch(/rank 1's host answers, .* MTU/);
  await hosts[1].filter();
  expect(await Promise.all(ranks.map(async ({ ended }) => (await ended).status))).toEqual([0, 0]);
});

test.concurrent('a route that is gone for 2 s at first contact is no death, though another address refuses', async ({
  onTestFinished,
}) => {
  const hosts = await makeHosts(2, onTestFinished, (index) => [`${v4Of(index)}/24`, `10.2.0.${index + 1}/24`]);
  await hosts[1].filter('ip daddr 10.77.0.0/24 tcp flags == syn reject with tcp reset');
  await hosts[0].filter('tcp dport != 7070 tcp flags == syn drop');
  await hosts[0].shell('ip route delete 10.2.0.0/24');
  const source = `${PRELUDE}
    const world = await init();
    console.log('ready');
    await world.barrier();`;
  const ranks = startJob(hosts, source, onTestFinished, { env: { PREREG_FAILURE_TIMEOUT: '20s' } });
  await ranks[0].printed('ready');
  await sleep(2000);
  await hosts[0].shell('ip route add 10.2.0.0/24 dev eth0');
  expect(await outputsOf(ranks)).toEqual(['ready', 'ready']);
});

test.concurrent('a failure timeout of minutes makes no suspects of ranks that live', async ({ onTestFinished }) => {
  const source = `${PRELUDE}
    const world = await init();
    await sleep(6000);
    console.log(world.runtime.engine.endpoints.reduce((sum, { sent }) => sum + sent, 0));`;
  const ranks = startJob(await makeHosts(4, onTestFinished), source, onTestFinished, {
    env: { PREREG_FAILURE_TIMEOUT: '10m' },
  });
  expect(await outputsOf(ranks)).toEqual(['0', '0', '0', '0']);
});
