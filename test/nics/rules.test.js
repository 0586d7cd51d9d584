// Each rule of the strict NIC catches a program that breaks it. test/strict-nic/planted.cc has the programs.
import { spawnSync } from 'node:child_process';
import { chmodSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { BUILT, underNic } from '../support/strict-nic.js';

function plant(name, env) {
  return spawnSync(join(BUILT, 'planted'), [name], {
    env: { ...process.env, ...env },
    encoding: 'utf8',
    timeout: 60_000,
  });
}

/** The environment that run.sh would give, which takes it a second in the guest. */
function under(profile, faults) {
  const { env } = underNic(profile, faults);
  const state = dirname(env.STRICT_NIC_FAULTS);
  writeFileSync(join(state, 'table'), '');
  chmodSync(join(state, 'table'), 0o666);
  return { ...env, STRICT_NIC: profile, STRICT_NIC_STATE: state, LD_PRELOAD: join(BUILT, 'model.so') };
}

const ABORTS = undefined;

test.each(['mlx5-ib', 'mlx5-roce', 'mlx4', 'e810', 'bnxt-old'])('a right program passes under %s', (profile) => {
  expect(plant('none', under(profile))).toMatchObject({ status: 0, stdout: '', stderr: '' });
});

// The last column is what the program finds, unless the model stops it first.
const FORGIVEN = [
  [1, 'never-signals', 'mlx5-ib', ABORTS],
  [2, 'small-cq', 'mlx5-ib', ABORTS],
  [2, 'too-many-receives', 'mlx5-ib', ABORTS],
  [3, 'address-is-no-pointer', 'mlx5-ib', ABORTS],
  [3, 'reads-before-polling', 'mlx5-roce', 'wrong data'],
  [4, 'reuses-source', 'mlx5-ib', ABORTS],
  [4, 'keeps-using-sink', 'mlx5-ib', 'wrong data'],
  [5, 'assumes-inline', 'e810', 'refused'],
  [5, 'assumes-inline', 'mlx4', ABORTS],
  [5, 'empty-sge', 'mlx4', ABORTS],
  [5, 'trusts-inline', 'bnxt-old', 'wrong data'],
  [6, 'trusts-length-of-write', 'mlx5-ib', 'wrong field'],
  [6, 'trusts-datagram-length', 'bnxt-old', 'wrong field'],
  [6, 'trusts-source-number', 'bnxt-old', 'wrong field'],
  [6, 'polls-once', 'mlx5-ib', 'short poll'],
  [7, 'polls-after-destroying', 'mlx5-ib', 'no completion'],
  [7, 'trusts-stale-key', 'mlx5-ib', 'reused'],
  [7, 'trusts-stale-number', 'mlx5-ib', 'reused'],
  [7, 'short-number', 'mlx5-ib', 'wrong field'],
  [8, 'deregisters-early', 'mlx5-ib', ABORTS],
  [8, 'overruns-region', 'mlx5-ib', ABORTS],
  [8, 'shifted-iova', 'mlx4', ABORTS],
  [9, 'needs-srq', 'e810', 'refused'],
  [9, 'needs-atomics', 'e810', ABORTS],
  [9, 'many-reads', 'mlx5-ib', ABORTS],
  [9, 'long-message', 'e810', ABORTS],
  [9, 'large-mtu', 'e810', ABORTS],
  [9, 'deepest-queue', 'mlx5-ib', 'refused'],
  [9, 'ignores-memlock', 'mlx5-ib', 'refused'],
  [10, 'wrong-lid', 'mlx5-ib', 'failed'],
  [10, 'limited-partition', 'mlx5-ib', 'failed'],
  [10, 'no-grh', 'mlx4', ABORTS],
  [10, 'reads-absent-grh', 'mlx5-ib', 'wrong data'],
  [11, 'takes-first-device', 'mlx5-roce', 'refused'],
  [12, 'extra-attribute', 'mlx5-ib', ABORTS],
  [12, 'destroys-handle-early', 'mlx5-ib', ABORTS],
  [14, 'trusts-datagrams', 'mlx5-ib', 'no completion'],
  [15, 'sends-without-credit', 'mlx5-ib', ABORTS],
];

function expectCaught(rule, name, profile, finding) {
  const result = plant(name, under(profile, rule === 14 ? 'datagram-loss' : ''));
  if (finding === ABORTS)
    expect(result).toMatchObject({ signal: 'SIGABRT', stderr: expect.stringContaining(`rule ${rule}:`) });
  else expect(result).toMatchObject({ status: 1, stdout: `${finding}\n` });
}

test.each(FORGIVEN)('rule %i: soft-RoCE forgives %s, and %s does not', (rule, name, profile, finding) => {
  expect(plant(name)).toMatchObject({ status: 0, stdout: '' });
  expectCaught(rule, name, profile, finding);
});

// Soft-RoCE refuses the first by an errno, and hangs in the second.
test.each([
  [12, 'sends-before-rts'],
  [13, 'never-acknowledges'],
])('rule %i names %s', (rule, name) => expectCaught(rule, name, 'mlx5-ib', ABORTS));

test('a broken rule fails the run, even where the death of its process is passed over', () => {
  const [command, ...args] = [...underNic('mlx4').prefix, 'sh', '-c', '"$0" empty-sge; true', join(BUILT, 'planted')];
  const stderr = expect.stringMatching(/rules were broken:\n +1 rule 5/);
  expect(spawnSync(command, args, { encoding: 'utf8' })).toMatchObject({ status: 125, stderr });
});
