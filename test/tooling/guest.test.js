import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';

const script = fileURLToPath(new URL('../../scripts/guest.sh', import.meta.url));
const scratch = realpathSync(mkdtempSync(join(tmpdir(), "guest test, it's ")));
// The first boot may have to download the kernel.
const timeout = 300_000;

afterAll(() => rmSync(scratch, { recursive: true }));

function start(args, env = {}) {
  return spawn('bash', [script, ...args], { cwd: scratch, env: { ...process.env, ...env } });
}

async function guest(...args) {
  const child = start(args);
  const [stdout, stderr, [status]] = await Promise.all([buffer(child.stdout), text(child.stderr), once(child, 'exit')]);
  return { stdout, stderr, status };
}

describe('one guest', () => {
  const words = ['', 'two words', '$HOME `id` *', `'"\\`, 'line\nbreak', 'größe', '--timeout'];
  const bytes = Buffer.from(Uint8Array.from({ length: 3_000_001 }, (_, i) => i % 257));
  const out = join(scratch, 'out, too');
  const program = `
    cat bytes
    printf 'no newline\\r' >/dev/stderr
    printf '%s\\0' "$@" >"$OUT/words"
    printf '%s\\0' "$PWD" "$GUEST_INDEX" "$(id -u)" "$(ls /sys/class/infiniband)" "$(ip route show default)" >"$OUT/facts"
    printf '%s\\0' "$(dmesg | grep -o 'Brought up.*')" "$(nproc)" >"$OUT/processors"
    echo changed >bytes
    sleep 1000 &
    exit 42`;
  let result;

  const written = (name) => readFileSync(join(out, name), 'utf8').split('\0').slice(0, -1);

  beforeAll(async () => {
    writeFileSync(join(scratch, 'bytes'), bytes);
    result = await guest('--out', out, '--env', `OUT=${out}`, 'bash', '-c', program, 'program', ...words);
  }, timeout);

  test('passes on the exit status, without waiting for what the command left running', () => {
    expect(result.status, result.stderr).toBe(42);
  });

  test('keeps standard output and standard error apart, byte for byte', () => {
    expect(result.stdout.length).toBe(bytes.length);
    expect(result.stdout.equals(bytes)).toBe(true);
    // With an empty cache, the script first says what it fetches and builds.
    expect(result.stderr.replace(/^(guest: (fetching|building) .*\n)+/, '')).toBe('no newline\r');
  });

  test('passes several arguments as they are', () => {
    expect(written('words')).toEqual(words);
  });

  test('runs as root in the current directory, with soft-RoCE and no route out', () => {
    expect(written('facts')).toEqual([scratch, '0', '0', 'rxe0', '']);
  });

  test('boots on one processor, and gives the command both', () => {
    expect(written('processors')).toEqual(['Brought up 1 node, 1 CPU', '2']);
  });

  test("leaves the host's files as they were", () => {
    expect(readFileSync(join(scratch, 'bytes')).equals(bytes)).toBe(true);
  });
});

test('a hang ends in a timeout that shows the console', { timeout }, async () => {
  // The kernel prints its banner at once, so this holds however slowly the host boots the rest.
  const { status, stdout, stderr } = await guest('--timeout', '5', '--append', 'loglevel=7', 'sleep 1000');
  expect(status).toBe(124);
  expect(stderr).toMatch(/timed out after 5 s.*\n(.*\n)*\[ *\d+\.\d+\] /);
  expect(stdout.length).toBe(0);
});

test('a kernel warning fails a command that succeeded', { timeout }, async () => {
  const { status, stderr } = await guest('echo "WARNING: CPU: 0 PID: 1 at a test" >/dev/kmsg');
  expect(status).toBe(125);
  expect(stderr).toContain('WARNING: CPU: 0 PID: 1 at a test');
});

test('a kernel that crashes before init is a failure that shows its report', { timeout }, async () => {
  const { status, stderr } = await guest('--append', 'rdinit=/missing', 'true');
  expect(status).toBe(125);
  expect(stderr).toContain('Kernel panic');
});

test('two guests exchange data by RDMA, and a failure of either is the result', { timeout }, async () => {
  const { status, stdout, stderr } = await guest(
    '--hosts',
    '2',
    `if [ "$(hostname)" = guest0 ]; then exec ibv_rc_pingpong -g 1 -n 50; fi
     for try in $(seq 50); do ibv_rc_pingpong -g 1 -n 50 guest0 && exit 7; sleep 0.2; done`,
  );
  expect(status, stderr).toBe(7);
  expect(stdout.toString().match(/^50 iters in/gm)).toHaveLength(2);
});

test('output is live, and SIGTERM leaves neither processes nor files behind', { timeout }, async () => {
  const temporary = mkdtempSync(join(scratch, 'tmp'));
  const child = start(['echo ready; sleep 1000'], { TMPDIR: temporary });
  onTestFinished(() => child.kill());
  await once(child.stdout, 'data');
  const children = readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, 'utf8').trim().split(' ');

  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([143, null]);
  expect(children.filter((pid) => existsSync(`/proc/${pid}`))).toEqual([]);
  expect(readdirSync(temporary)).toEqual([]);
});

test.each([
  [[], 'no command given'],
  [['--kernel', '5.4', 'true'], "--kernel takes 6.1 or 6.12, not '5.4'"],
  [['--timeout=0', 'true'], '--timeout takes'],
  [['--env', 'NAME', 'true'], '--env takes NAME=VALUE'],
  [['--hosts'], '--hosts takes 1 or 2'],
  [['--kernal', '6.1', 'true'], 'unknown option --kernal'],
])('%j is refused', async (args, message) => {
  const { status, stderr } = await guest(...args);
  expect(status).toBe(125);
  expect(stderr).toContain(message);
});
