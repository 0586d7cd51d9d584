import { constants } from 'node:os';
import { describe, expect, test } from 'vitest';
import { RdmaError } from '../../dist/base/errors.js';
import { explainPinning, parseMemlock, pinning } from '../../dist/verbs/memlock.js';
import { runScript } from '../support/process.js';

const { ENOMEM, EPERM, EINVAL } = constants.errno;
const failed = (verb, errno) => Object.assign(new Error(`${verb} failed`), { verb, errno });
const limitOf = (limit, changes) => ({ limit, hardLimit: limit, pinned: 8192, exempt: false, ...changes });

describe('a refusal to pin', () => {
  test.each([
    ['a pool region', 'ibv_reg_mr', ENOMEM, 65536, '64 KiB (65536 bytes)'],
    ['a pool region', 'ibv_reg_mr', EPERM, 0, '0 bytes'],
    ['a completion queue', 'ibv_create_cq', ENOMEM, 2 ** 23, '8 MiB (8388608 bytes)'],
    ['a queue pair', 'ibv_create_qp', ENOMEM, 65536, '64 KiB (65536 bytes)'],
  ])('%s (%s, errno %i) under a limit of %i gives the figures and the remedy', (what, verb, errno, limit, shown) => {
    const error = explainPinning(what, 2 ** 24, failed(verb, errno), limitOf(limit));
    expect(error).toMatchObject({ name: 'RdmaError', code: 'ERR_MEMLOCK', errno, verb });
    expect(error.message).toContain(`16 MiB (16777216 bytes) for ${what}`);
    expect(error.message).toContain(`limit is ${shown}, with 8 KiB (8192 bytes) pinned already`);
    expect(error.message).toMatch(/ulimit -l.*limits\.conf.*LimitMEMLOCK.*--ulimit memlock/);
  });

  test.each([
    ['there is no limit', ENOMEM, limitOf(Number.POSITIVE_INFINITY)],
    ['the process is exempt', ENOMEM, limitOf(65536, { exempt: true })],
    ['the errno is another', EINVAL, limitOf(65536)],
  ])('is not blamed on memlock when %s', (_, errno, memlock) => {
    const error = explainPinning('a pool region', 2 ** 24, failed('ibv_reg_mr', errno), memlock);
    expect(error).toMatchObject({ code: 'ERR_SYSTEM', errno, verb: 'ibv_reg_mr', message: 'ibv_reg_mr failed' });
  });

  test('is explained once, however calls nest', () => {
    const inner = new RdmaError('ERR_MEMLOCK', 'explained', { errno: ENOMEM });
    expect(explainPinning('a queue pair', 1, inner, limitOf(65536))).toBe(inner);
  });
});

describe('/proc', () => {
  const limits = (soft, hard) => `Max open files  1024  4096  files\nMax locked memory  ${soft}  ${hard}  bytes\n`;
  const status = (capabilities) =>
    `VmLck:\t  4 kB\nVmPin:\t  12 kB\nCapPrm:\t000001ffffffffff\nCapEff:\t${capabilities}\n`;
  const initial = '         0          0 4294967295\n';

  test('gives the limits and what is pinned', () => {
    const memlock = parseMemlock(limits(65536, 'unlimited'), status('0'), initial);
    expect(memlock).toEqual({ limit: 65536, hardLimit: Number.POSITIVE_INFINITY, pinned: 12288, exempt: false });
  });

  test.each([
    ['root', '000001ffffffffff', initial, true],
    ['a user with CAP_IPC_LOCK alone', '0000000000004000', initial, true],
    ['root on a kernel without user namespaces', '000001ffffffffff', '', true],
    ["Docker's root", '00000000a80425fb', initial, false],
    ['the root of a rootless container', '000001ffffffffff', '         0       1000          1\n', false],
  ])('tells whether %s is exempt', (_, capabilities, uidMap, exempt) => {
    expect(parseMemlock(limits(65536, 65536), status(capabilities), uidMap).exempt).toBe(exempt);
  });

  test('may be missing', () => {
    expect(parseMemlock('', '', '')).toMatchObject({ limit: Number.POSITIVE_INFINITY, pinned: 0 });
  });
});

test('pinning returns what its call does', () => {
  expect(pinning('a pool region', 4096, () => 'region')).toBe('region');
});

test("pinning reads the process's own limit", async () => {
  const source = `
    import { pinning } from './dist/verbs/memlock.js';
    if (process.getuid() === 0) process.setuid(65534);
    try {
      pinning('a pool region', 1 << 20, () => { throw Object.assign(new Error('failed'), { errno: ${ENOMEM} }); });
    } catch (error) {
      console.log(error.code, error.message);
    }`;
  const { stdout } = await runScript(source, { prefix: ['prlimit', '--memlock=65536'] });
  expect(stdout).toMatch(/^ERR_MEMLOCK .* limit is 64 KiB \(65536 bytes\), with 0 bytes pinned/);
});
