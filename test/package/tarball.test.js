import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../support/process.js';
import { Project, succeeded } from './project.js';

if (!process.env.PREREG_TEST_NODES) throw new Error('Run these tests with: bash scripts/pack-test.sh');
const NODES = process.env.PREREG_TEST_NODES.split(delimiter);
const NO_COMPILER = { env: { CC: 'false', CXX: 'false', MAKE: 'false' } };
const ADDONS = ['prebuilds/linux-x64/prereg_core.node', 'prebuilds/linux-x64/prereg_verbs.node'];

const project = new Project();
const tool = (name, args) => project.run(join(ROOT, 'node_modules/.bin', name), args);
const shipped = (path) => readFileSync(join(project.installed, path), 'utf8');
let tarball;
let files;

beforeAll(() => {
  // It notes which of Debian's packages the packing asks about, which are those that it would install.
  const spies = join(project.directory, 'spies');
  mkdirSync(spies);
  const spy = `#!/bin/sh\necho "$@" >>"${join(project.directory, 'asked')}"\nexec /usr/bin/dpkg-query "$@"\n`;
  writeFileSync(join(spies, 'dpkg-query'), spy, { mode: 0o755 });
  const options = { cwd: ROOT, env: { PATH: spies + delimiter + process.env.PATH } };
  const [packed] = JSON.parse(project.npm(['pack', '--json', '--pack-destination', project.directory], options));
  tarball = join(project.directory, packed.filename);
  files = packed.files.map(({ path }) => path);
  project.npm(['install', '--ignore-scripts', tarball], NO_COMPILER);
});
afterAll(() => project.remove());

describe.each(NODES)('on %s', (node) => {
  test('import and require give the same few names', () => {
    expect(JSON.parse(succeeded(project.run(node, ['exports.cjs'])))).toEqual([
      ['RdmaError', 'connect', 'createPool', 'listDevices', 'listen', 'openDevice'],
      ['bootLwk'],
      ['RdmaError', 'block', 'init'],
      ['runRanks'],
    ]);
  });

  test('the commands work', () => project.expectCommandsToWork({ node }));
});

test('packing needs a compiler and verbs, and no launcher or emulator', () => {
  const asked = readFileSync(join(project.directory, 'asked'), 'utf8');
  expect(asked).toContain('libibverbs-dev');
  expect(asked).not.toMatch(/slurm|mpi|qemu/);
});

test('on the newest Node, the shipped addons pass the selftest over verbs', () => {
  const command = [NODES.at(-1), join(project.installed, 'dist/cli/main.js'), 'selftest', '--json', '--timeout', '60s'];
  const { ok, transport } = JSON.parse(succeeded(project.run('bash', [join(ROOT, 'scripts/guest.sh'), ...command])));
  expect({ ok, transport }).toEqual({ ok: true, transport: 'verbs' });
});

test('an ordinary install compiles nothing, nor does one from a lock file', () => {
  const other = new Project();
  onTestFinished(() => other.remove());
  for (const args of [['install', tarball], ['ci']]) {
    other.npm([...args, '--ignore-scripts=false'], NO_COMPILER);
    expect(existsSync(join(other.installed, 'build'))).toBe(false);
  }
  expect(readFileSync(join(other.directory, 'package-lock.json'), 'utf8')).not.toContain('hasInstallScript');
  other.expectRanksToRun();
});

test('without libibverbs, ranks run over shared memory and the doctor gives the remedy', () => {
  // The dynamic loader finds this empty file first, and gives up.
  const libraries = join(project.directory, 'libraries');
  mkdirSync(libraries);
  writeFileSync(join(libraries, 'libibverbs.so.1'), '');
  const options = { env: { LD_LIBRARY_PATH: libraries } };
  expect(succeeded(project.prereg(['run', '-n', '2', 'ranks.js'], options))).toContain('3 over shm');
  expect(project.prereg(['doctor'], options)).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('rdma-core'),
  });
});

function pretending(property, value) {
  const source = `Object.defineProperty(process, '${property}', { value: '${value}' })`;
  return { env: { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(source)}` } };
}

test('on another system it imports, and says in one sentence that it needs Linux', () => {
  const darwin = pretending('platform', 'darwin');
  succeeded(project.run('node', ['exports.cjs'], darwin));
  for (const args of [['build'], ['bench', 'reg'], ['run', '-n', '2', 'ranks.js'], ['doctor']]) {
    const { status, stdout, stderr } = project.prereg(args, darwin);
    expect(stdout + stderr).toContain('rdma-prereg runs on Linux only, and this system is darwin.');
    expect(status).toBe(1);
  }
});

test('on another processor it names the command that compiles', () => {
  expect(project.prereg(['doctor'], pretending('arch', 'arm64')).stdout).toContain('prereg build');
});

test('a strict TypeScript program compiles, and sees nothing internal', () => {
  const strict = ['--strict', '--exactOptionalPropertyTypes', '--skipLibCheck', 'false', '--noEmit'];
  const target = ['--module', 'nodenext', '--target', 'es2022', '--lib', 'es2022'];
  // Node's types are installed, but the program does not name them: the package's declarations must.
  const types = ['--typeRoots', join(ROOT, 'node_modules/@types')];
  expect(succeeded(tool('tsc', [...strict, ...target, ...types, 'typed.ts', 'typed.cts']))).toBe('');
});

test('publint has nothing to say', () => {
  expect(succeeded(tool('publint', ['run', tarball, '--strict']))).toContain('All good');
});

test('the tarball has the manual, the examples and the module, and no other binary than the addons', () => {
  const wanted = succeeded(project.run('git', ['ls-files', 'docs', 'examples', 'kmod'], { cwd: ROOT })).trim();
  expect(files).toEqual(expect.arrayContaining([...wanted.split('\n'), 'LICENSE', 'README.md', 'kmod/COPYING']));
  expect(files.filter((path) => /\.(node|o|ko|so|tgz)$|^(build|test|scripts)\//.test(path))).toEqual(ADDONS);
});

test('the addons are stripped, and need no newer library than the manual says', () => {
  const paths = ADDONS.map((path) => join(project.installed, path));
  const headers = succeeded(project.run('objdump', ['--private-headers', '--section-headers', ...paths]));
  expect(headers).not.toMatch(/\.symtab|\.debug_|RPATH|RUNPATH/);
  for (const library of ['GLIBC', 'IBVERBS']) {
    const version = new RegExp(`${library}_[\\d.]*\\d`, 'g');
    const [stated] = shipped('docs/install.md').match(version);
    const newer = headers.match(version).filter((needed) => needed.localeCompare(stated, 'en', { numeric: true }) > 0);
    expect(newer).toEqual([]);
  }
  expect(headers).not.toMatch(/libstdc\+\+|libgcc_s/);
});

test("packing's check refuses addons that were built against this host's own libraries", () => {
  const { status, stderr } = project.run('bash', ['scripts/check-symbols.sh', 'build/Release/prereg_core.node'], {
    cwd: ROOT,
  });
  expect({ status, stderr }).toEqual({
    status: 1,
    stderr: expect.stringMatching(/needs GLIBCXX_3\.4\.29.*needs GLIBC_2\.34/s),
  });
});

test("the lock file names no registry but npm's", () => {
  const { packages } = JSON.parse(readFileSync(join(ROOT, 'package-lock.json'), 'utf8'));
  const sources = Object.values(packages).flatMap(({ resolved }) => resolved ?? []);
  expect(sources.filter((url) => !url.startsWith('https://registry.npmjs.org/'))).toEqual([]);
});

describe('prereg build', () => {
  test('without a compiler it says what it needs, and leaves the shipped addons in use', () => {
    const scratch = join(project.directory, 'scratch');
    mkdirSync(scratch);
    const { status, stderr } = project.prereg(['build'], { env: { ...NO_COMPILER.env, TMPDIR: scratch } });
    expect({ status, stderr }).toEqual({ status: 1, stderr: expect.stringMatching(/g\+\+.*ERR_NO_ADDON/) });
    expect(readdirSync(scratch)).toEqual([]);
    project.expectRanksToRun();
  });

  test('it refuses at once a directory that it cannot write', () => {
    const { status, stderr } = project.prereg(['build', '--out', 'ranks.js/addons']);
    expect({ status, stderr }).toEqual({ status: 1, stderr: expect.stringMatching(/^prereg: .*--out/) });
  });

  // Last, since it spoils the installation.
  test('it compiles what the tarball has with g++ 10 and glibc 2.28, and the loader prefers the result', () => {
    for (const path of ADDONS) writeFileSync(join(project.installed, path), '');
    expect(project.prereg(['doctor']).stdout).toContain('prereg build');
    succeeded(project.prereg(['build'], { env: { CXX: process.env.PREREG_TEST_CXX } }));
    project.expectCommandsToWork();
  });
});
