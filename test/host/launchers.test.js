import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { missingRanksError } from '../../dist/mpi/pmi/launcher.js';
import { ROOT, runScript } from '../support/process.js';
import { FETCH_CARDS, runRanks } from '../support/ranks.js';

const FIND = `import { findLauncher } from ${JSON.stringify(join(ROOT, 'dist/mpi/pmi/find-launcher.js'))};`;
const JOIN = `${FIND} const launcher = await findLauncher(); const { rank, size } = launcher;`;
const MEET = `${JOIN} await launcher.publish('', 30_000);`;
const WORLD = "import { init } from 'rdma-prereg/mpi'; const world = await init();";
const STAY = 'setInterval(() => {}, 1000);';
const linesOf = (output) => output.trim().split(/\r?\n/).sort();

describe.each(['prereg', 'mpich', 'openmpi'])('under %s', (launcher) => {
  const run = (n, source, options) => runRanks(n, source, { launcher, ...options });

  test('ranks exchange cards, share a host, and cannot join twice', async () => {
    const { status, stdout, stderr } = await run(
      3,
      `${JOIN}
      const cards = ['', 'a b=c\\n%', '~'.repeat(600)];
      await launcher.publish(cards[rank], 30_000);
      const found = await Promise.all(cards.map((_, peer) => new Promise((done) => launcher.fetchCard(peer, done))));
      const hosts = new Set(cards.map((_, peer) => launcher.hostOf(peer)));
      await launcher.barrier();
      await launcher.close();
      const again = await findLauncher().catch((error) => error.code);
      console.log([rank, size, found.join() === cards.join(), hosts.size, again].join());`,
    );
    expect(status, stderr).toBe(0);
    expect(linesOf(stdout)).toEqual([0, 1, 2].map((rank) => `${rank},3,true,1,ERR_LAUNCHER`));
  });

  test('cards are fetched while the event loop and microtasks stand still', async () => {
    const { status, stdout, stderr } = await run(3, FETCH_CARDS);
    expect(status, stderr).toBe(0);
    expect(linesOf(stdout)).toEqual(Array(3).fill('card 0,card 1,card 2,card 0 ERR_CLOSED'));
  });

  test('a rank may close, or exit, with a fetch in flight', async () => {
    const source = `${MEET}
      const fetches = [0, 1].map((peer) => new Promise((done) => launcher.fetchCard(peer, (card) => done(card.code ?? card))));
      if (rank === 0) process.exit(0);
      await launcher.close();
      console.log((await Promise.all(fetches)).every((card) => card === '' || card === 'ERR_CLOSED'));`;
    expect(await run(2, source)).toMatchObject({ status: 0, stdout: expect.stringContaining('true') });
  });

  test("one rank throws: the job ends, not zero, with that rank's error", async () => {
    const { status, stderr } = await run(2, `${MEET} if (rank === 1) throw new Error('bad ' + rank); ${STAY}`);
    expect(status).toBe(1);
    expect(stderr).toContain('Error: bad 1');
  });

  test('abort ends the job with its status', async () => {
    const source = `${WORLD} ${STAY} await world.barrier(); if (world.rank === 1) world.abort(7);`;
    expect((await run(2, source)).status).toBe(7);
  });

  test('a timeout names the ranks that never called init, and ends the job', async () => {
    const source = `${FIND}
      if ((process.env.PMI_RANK ?? process.env.PMIX_RANK) === '0') await (await findLauncher()).publish('', 1500);
      ${STAY}`;
    const { status, stderr } = await run(3, source);
    expect(status).toBe(1);
    expect(stderr).toContain('ranks 1, 2 of 3 had not called init');
  });

  test('a rank that exits with 0 neither hangs nor kills the others', async () => {
    const source = `${WORLD}
      if (world.rank === 0) process.exit(0);
      await new Promise((resolve) => setTimeout(resolve, 300));
      await world.close();
      console.log('done');`;
    expect(await run(2, source)).toMatchObject({ status: 0, stdout: expect.stringContaining('done') });
  });

  test('a child of a rank is a world of one', async () => {
    const child = `${JOIN} console.log('child of ' + size);`;
    const source = `import { execFileSync } from 'node:child_process'; ${MEET}
      execFileSync(process.execPath, ['--input-type=module', '-e', ${JSON.stringify(child)}], { stdio: 'inherit' });
      await launcher.barrier();
      await launcher.close();`;
    expect(linesOf((await run(2, source)).stdout)).toEqual(['child of 1', 'child of 1']);
  });
});

test("a child started before init is refused, and does not mistake fork's channel for the launcher", async () => {
  const source = `import { fork } from 'node:child_process'; ${FIND}
    if (process.send) await findLauncher().catch((error) => console.log(error.message));
    else fork(process.argv[1]);`;
  expect((await runRanks(2, source)).stdout).toContain('did not inherit');
});

test('ending a worker that waits in a PMIx fence does not crash the process', async () => {
  const inWorker = `import { parentPort } from 'node:worker_threads'; ${MEET}
    launcher.barrier();
    parentPort.postMessage('waiting');`;
  const source = `import { once } from 'node:events'; import { Worker } from 'node:worker_threads';
    import { writeFileSync } from 'node:fs'; import { setTimeout as sleep } from 'node:timers/promises'; ${FIND}
    if (process.env.PMIX_RANK === '0') {
      const file = new URL('worker.mjs', import.meta.url);
      writeFileSync(file, ${JSON.stringify(inWorker)});
      const worker = new Worker(file);
      await once(worker, 'message');
      await worker.terminate();
      await sleep(20_000);
    } else {
      const launcher = await findLauncher();
      await launcher.publish('', 30_000);
      await sleep(500);
      await launcher.barrier();
      await sleep(500);
      process.exit(9);
    }`;
  expect((await runRanks(2, source, { launcher: 'openmpi' })).status).toBe(9);
});

test('a missing libpmix is named, with the remedy', async () => {
  const env = { PREREG_PMIX_LIBRARY: '/nowhere/libpmix.so.2' };
  const { stderr } = await runRanks(1, JOIN, { launcher: 'openmpi', env });
  expect(stderr).toMatch(/\/nowhere\/libpmix.so.2.*libpmix2 on Debian, pmix on RHEL/);
});

test("libpmix is looked for where the launcher has it, on the system's path, and then in a site's directories", async () => {
  const prefix = mkdtempSync(join(tmpdir(), 'prereg-pmix-'));
  onTestFinished(() => rmSync(prefix, { recursive: true }));
  const installed = ['lib', '4.2.10/lib64', '4.2.9/lib'].map((directory) => join(prefix, directory, 'libpmix.so.2'));
  for (const path of installed) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, '');
  }
  const source = `import { libraryPaths } from ${JSON.stringify(new URL('../../dist/mpi/pmi/pmix-library.js', import.meta.url))};
    console.log(JSON.stringify(libraryPaths({}, [${JSON.stringify(prefix)}])));`;
  const { stdout } = await runRanks(1, source, { launcher: 'openmpi' });
  expect(JSON.parse(stdout)).toEqual([expect.stringMatching(/^\/.*\/libpmix\.so\.2/), 'libpmix.so.2', ...installed]);
});

test.each(['prereg', 'mpich', 'openmpi'])(
  'under %s, a rank knows its place on its host before it publishes',
  async (launcher) => {
    const source = `${JOIN} console.log(JSON.stringify([rank, await launcher.place()])); await launcher.publish('', 30_000);`;
    const { stdout } = await runRanks(3, source, { launcher });
    const places = stdout
      .match(/\[.*?\]/g)
      .sort()
      .map((line) => JSON.parse(line));
    expect(places).toEqual([0, 1, 2].map((rank) => [rank, { localRank: rank, localSize: 3 }]));
  },
);

test('in a large job, only the lowest rank that has arrived looks up all the names', async () => {
  const signal = AbortSignal.abort();
  const outcomes = await Promise.all(
    [1, 500].map(async (rank) => {
      const hasArrived = vi.fn(async (other) => other !== 0 && other !== 700);
      const { message } = await missingRanksError({ rank, size: 1000 }, 1, hasArrived, signal);
      return [hasArrived.mock.calls.length, message];
    }),
  );
  expect(outcomes).toEqual([
    [1000, expect.stringContaining('ranks 0, 700 of 1000')],
    [2, expect.stringContaining('The error of rank 1 names the missing ones')],
  ]);
});

test('without a launcher, a world of one can be had again', async () => {
  const source = `${MEET} await launcher.close(); console.log(rank, size, (await findLauncher()).size);`;
  expect(await runScript(source)).toMatchObject({ status: 0, stdout: '0 1 1\n' });
});

test('a world of one fetches its own card at once', async () => {
  const source = `${JOIN} await launcher.publish('own', 1); launcher.fetchCard(0, console.log); console.log('after');`;
  expect(await runScript(source)).toMatchObject({ status: 0, stdout: 'own\nafter\n' });
});

describe('under a scripted PMI-1 server', () => {
  const REPLIES = {
    init: 'cmd=response_to_init rc=0',
    get_maxes: 'cmd=maxes vallen_max=1024',
    get_my_kvsname: 'cmd=my_kvsname kvsname=k',
    publish_name: 'cmd=publish_result rc=-1',
    put: 'cmd=put_result rc=0',
    barrier_in: 'cmd=barrier_out',
    finalize: 'cmd=finalize_ack',
  };
  const HOSTS = { 'host-0': 'bYQ', 'host-1': 'bYg', 'host-2': 'bYQ' };

  const inPieces = (first, second) => (socket) => socket.write(first, () => setTimeout(() => socket.write(second), 50));

  /** Runs rank 0 of 3. An override gets the socket in place of the reply. */
  async function serve(overrides) {
    const source = `${JOIN} await launcher.publish('', 1500).then(
      () => console.log([0, 1, 2].map((peer) => launcher.hostOf(peer)).join()),
      (error) => console.log(error.code, error.message));`;
    const child = spawn(process.execPath, ['--input-type=module', '-e', source], {
      env: { ...process.env, PMI_FD: '3', PMI_RANK: '0', PMI_SIZE: '3' },
      stdio: ['ignore', 'pipe', 'inherit', 'pipe'],
      timeout: 30_000,
    });
    const socket = child.stdio[3];
    createInterface(socket).on('line', (line) => {
      const command = /^cmd=(\w+)/.exec(line)[1];
      const host = HOSTS[/key=(\S+)/.exec(line)?.[1]];
      if (overrides[command]) overrides[command](socket);
      else socket.write(`${REPLIES[command] ?? `cmd=get_result ${host ? `rc=0 value=${host}` : 'rc=-1'}`}\n`);
    });
    const [output, [status]] = await Promise.all([text(child.stdout), once(child, 'exit')]);
    expect(status).toBe(0);
    return output;
  }

  test.each([
    ['host names stand in for a mapping', {}, /^0,1,0\n$/],
    ['a lost connection rejects', { barrier_in: (socket) => socket.end() }, /^ERR_LAUNCHER .*was closed/],
    ['a reply may come in pieces', { barrier_in: inPieces('cmd=barr', 'ier_out\n') }, /^0,1,0\n$/],
    ['a wrong reply rejects', { put: (socket) => socket.write('cmd=maxes\n') }, /^ERR_LAUNCHER .*maxes/],
    ['a refusal rejects', { put: (socket) => socket.write('cmd=put_result rc=1 msg=full\n') }, /^ERR_LAUNCHER .*full/],
    ['a timeout admits that it has no names', { barrier_in: () => {} }, /^ERR_TIMEOUT .*cannot tell/],
  ])('%s', async (_name, overrides, expected) => {
    expect(await serve(overrides)).toMatch(expected);
  });
});
