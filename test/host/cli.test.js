import { spawnSync } from 'node:child_process';
import { copyFileSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ROOT } from '../support/process.js';

const MAIN = join(ROOT, 'dist/cli/main.js');

function prereg(args, env = {}) {
  return spawnSync(process.execPath, [MAIN, ...args], {
    env: { ...process.env, ...env },
    encoding: 'utf8',
    timeout: 50_000,
  });
}

/** The environment of an installation that has only these addons. */
function withAddons(...names) {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-cli-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  for (const name of names) copyFileSync(join(ROOT, 'build/Release', name), join(directory, name));
  return { PREREG_ADDON_DIR: directory };
}

test('--version and --help need no addon', () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  expect(prereg(['--version'], withAddons())).toMatchObject({ status: 0, stdout: `${version}\n`, stderr: '' });
  expect(prereg(['--help'], withAddons())).toMatchObject({ status: 0, stdout: expect.stringContaining('doctor') });
});

test('the help of every command has examples of it', () => {
  const visit = (path) => {
    const { stdout } = prereg([...path, '--help']);
    expect(stdout).toMatch(new RegExp(`Examples:\\n.*${['prereg', ...path].join(' ')}\\s`));
    const names = stdout.match(/^Commands:\n.*?\n\n/ms)?.[0].match(/(?<=^ {2})(?!help)\w+/gm) ?? [];
    return names.flatMap((name) => [name, ...visit([...path, name])]);
  };
  expect(visit([])).toEqual(expect.arrayContaining(['report', 'run', 'allreduce']));
});

test('the command runs by its own name', () => {
  expect(readFileSync(MAIN, 'utf8')).toMatch(/^#!\/usr\/bin\/env node\n/);
});

test.each([
  [[], 'Usage: prereg'],
  [['docter'], "unknown command 'docter'"],
  [['doctor', '--jsno'], "unknown option '--jsno'"],
  [['reprot'], 'Did you mean report?'],
  [['bench', 'latancy'], 'Did you mean latency?'],
  [['bench', 'reg', '--plto', 'a.svg'], 'Did you mean --plot?'],
  [['run', '-n', '2', '--keep-gonig', 'a.js'], 'Did you mean --keep-going?'],
  [['run', '-np', '4', 'a.js'], 'Did you mean -n 4?'],
  [['doctor', 'rxe0'], 'too many arguments'],
])('%j is a usage error', (args, text) => {
  expect(prereg(args)).toMatchObject({ status: 2, stdout: '', stderr: expect.stringContaining(text) });
});

test('doctor --json prints one object, and fails without the device that it is told to use', () => {
  const { status, stdout } = prereg(['doctor', '--json'], { PREREG_DEVICE: 'absent0' });
  const { ok, checks, devices } = JSON.parse(stdout);
  expect({ status, ok, devices }).toEqual({ status: 1, ok: false, devices: expect.any(Array) });
  expect(checks.slice(0, 2)).toMatchObject([
    { name: 'library', status: 'ok' },
    { name: 'devices', status: 'fail' },
  ]);
});

test.each([
  ['libibverbs', ['prereg_core.node'], 'libibverbs-dev'],
  ['any addon', [], 'g++'],
])('doctor runs without %s', (_, addons, remedy) => {
  const { status, stdout, stderr } = prereg(['doctor'], withAddons(...addons));
  expect({ status, stderr }).toEqual({ status: 1, stderr: '' });
  expect(stdout).toMatch(/^fail +library .* memlock /s);
  expect(stdout).toContain(remedy);
});

test('a reader that has left causes no stack trace', () => {
  const { stderr } = spawnSync('sh', ['-c', '"$0" "$1" --help | true', process.execPath, MAIN], { encoding: 'utf8' });
  expect(stderr).toBe('');
});
