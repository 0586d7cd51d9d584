// Test hosts: network namespaces on one bridge, with no way out. Each lives as long as a process that holds it.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { asOrdinaryUser, ROOT } from './process.js';
import { writeScript } from './ranks.js';

const IS_ROOT = process.getuid() === 0;
const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;
export const TOKEN = 'the secret of the test';
export const PORT = 7070;

class Namespace {
  #holder;

  /** `outer` enters the switch, whose user namespace an ordinary user's hosts have to share. */
  static async create(outer = []) {
    const mapping = IS_ROOT || outer.length > 0 ? [] : ['--map-root-user'];
    const [command, ...args] = [...outer, 'unshare', ...mapping, '--net', '--uts', 'sh', '-c', 'echo; exec cat'];
    const namespace = new Namespace();
    namespace.#holder = spawn(command, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    const failure = once(namespace.#holder, 'exit').then(() => 'failed');
    if ((await Promise.race([once(namespace.#holder.stdout, 'data'), failure])) === 'failed') {
      throw new Error('No network namespace can be made. Allow user namespaces, or run the tests as root.');
    }
    return namespace;
  }

  get pid() {
    return this.#holder.pid;
  }

  /** A prefix that runs a command there. */
  get enter() {
    return [
      'nsenter',
      `--target=${this.pid}`,
      '--net',
      '--uts',
      ...(IS_ROOT ? [] : ['--user', '--preserve-credentials']),
    ];
  }

  async shell(script) {
    const [command, ...args] = [...this.enter, 'sh', '-ec', script];
    return (await promisify(execFile)(command, args, { env: { ...process.env, PATH } })).stdout;
  }

  /** Replaces the nftables rules for what arrives. */
  filter(...rules) {
    const chain = ['type filter hook input priority 0', 'iif lo accept', ...rules].join('; ');
    return this.shell(`nft 'flush ruleset; table inet test { chain input { ${chain}; }; }'`);
  }

  close() {
    this.#holder.stdin.end();
  }
}

export const v4Of = (index) => `10.77.0.${index + 1}`;
export const v6Of = (index) => `fd77::${index + 1}`;

/** `addressesOf(index)` gives the addresses of a host's eth0, with their prefixes. */
export async function makeHosts(count, onFinished, addressesOf = (index) => [`${v4Of(index)}/24`]) {
  const bridge = await Namespace.create();
  const hosts = await Promise.all(Array.from({ length: count }, () => Namespace.create(bridge.enter)));
  onFinished(() => {
    for (const each of [bridge, ...hosts]) each.close();
  });
  const ports = hosts.map(
    ({ pid }, index) => `link add name port${index} up master switch type veth peer name eth0 netns ${pid}`,
  );
  await bridge.shell(`echo '${['link add name switch up type bridge', ...ports].join('\n')}' | ip -batch -`);
  await Promise.all(
    hosts.map((host, index) => {
      const addresses = addressesOf(index).map(
        (each) => `address add ${each} dev eth0 ${each.includes(':') ? 'nodad' : ''}`,
      );
      host.unplug = () => bridge.shell(`ip link delete port${index}`);
      return host.shell(
        `hostname host${index}; echo '${['link set lo up', ...addresses, 'link set eth0 up'].join('\n')}' | ip -batch -`,
      );
    }),
  );
  // The kernel may take a second to see that a link is up.
  await bridge.shell(
    `until [ $(bridge link | grep -c forwarding) = ${count} ] && ip link show switch | grep -q 'state UP'; do sleep 0.1; done`,
  );
  await Promise.all(
    hosts.map((host) => host.shell(`until ip link show eth0 | grep -q 'state UP'; do sleep 0.1; done`)),
  );
  return hosts;
}

/** Starts Node on a host, as an ordinary user. `ended` gives its status and output. It is killed when the test ends. */
export function startOn(host, args, env, onFinished, limits) {
  const [command, ...words] = [...host.enter, ...asOrdinaryUser(limits), process.execPath, ...args];
  const child = spawn(command, words, { cwd: ROOT, env: { ...process.env, ...env }, stdio: 'pipe' });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text;
    });
  }
  onFinished(() => child.kill('SIGKILL'));
  const ended = once(child, 'close').then(([status, signal]) => ({ status, signal, ...output }));
  /** Resolves once it has printed the text. */
  const printed = async (text) => {
    while (!output.stdout.includes(text)) {
      const end = await Promise.race([once(child.stdout, 'data').then(() => undefined), ended]);
      if (end !== undefined && !end.stdout.includes(text))
        throw new Error(`It has ended without "${text}":\n${end.stderr}`);
    }
    return output.stdout;
  };
  return { child, output, ended, printed };
}

/** The arguments that make Node run module source, which may import 'rdma-prereg/mpi'. */
export function argsFor(source, onFinished) {
  const directory = writeScript(source);
  onFinished(() => rmSync(directory, { recursive: true }));
  return [join(directory, 'rank.mjs')];
}

export function rendezvousOf(rank, size, root = v4Of(0)) {
  return {
    PREREG_RENDEZVOUS: `${root}:${PORT}`,
    PREREG_TOKEN: TOKEN,
    PREREG_RANK: String(rank),
    PREREG_SIZE: String(size),
  };
}

/** Starts a job that meets at the first host. `program` is source, or Node's arguments. */
export function startJob(hosts, program, onFinished, { perHost = 1, env = {}, root } = {}) {
  const args = typeof program === 'string' ? argsFor(program, onFinished) : program;
  const size = hosts.length * perHost;
  return Array.from({ length: size }, (_, rank) =>
    startOn(hosts[Math.floor(rank / perHost)], args, { ...rendezvousOf(rank, size, root), ...env }, onFinished),
  );
}

/** The output of each rank. It throws if any has failed or has printed an error. */
export async function outputsOf(ranks) {
  const ends = await Promise.all(ranks.map(({ ended }) => ended));
  const faults = ends.flatMap(({ status, signal, stderr }, index) =>
    status === 0 && stderr === '' ? [] : `process ${index} ended with ${status ?? signal}:\n${stderr}`,
  );
  if (faults.length > 0) throw new Error(faults.slice(0, 4).join('\n'));
  return ends.map(({ stdout }) => stdout.trim());
}

/** The start of a rank's source. `nextLine()` waits for a line on its input. */
export const PRELUDE = `
  import assert from 'node:assert/strict';
  import { once } from 'node:events';
  import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
  import { init } from 'rdma-prereg/mpi';
  import { compute, errorOf, sleep } from ${JSON.stringify(new URL('scenario-tools.js', import.meta.url))};
  const nextLine = () => once(process.stdin.resume(), 'data').then(() => void process.stdin.pause().unref());
  /** This process's TCP sockets, as the kernel lists them. */
  function tcpSockets() {
    const own = readdirSync('/proc/self/fd').map((fd) => { try { return readlinkSync('/proc/self/fd/' + fd); } catch {} });
    const rows = ['tcp', 'tcp6'].flatMap((file) => readFileSync('/proc/self/net/' + file, 'latin1').trim().split('\\n').slice(1));
    // A table that changes while it is read may list a socket twice.
    const byInode = new Map(rows.map((row) => row.trim().split(/ +/)).map((fields) => [fields[9], fields]));
    return [...byInode.values()].filter((fields) => own.includes('socket:[' + fields[9] + ']'))
      .map(([, local, remote, state]) => ({
        listens: state === '0A', local, port: parseInt(local.split(':')[1], 16), remotePort: parseInt(remote.split(':')[1], 16),
      }));
  }`;
