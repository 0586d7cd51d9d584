import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { ROOT } from './process.js';

const README = readFileSync(join(ROOT, 'README.md'), 'utf8');

/** Each `js` block is a whole program. A comment after a `console.log` is a line that it must print. */
export const PROGRAMS = [...README.matchAll(/^```(?:js|javascript|mjs)\n(.*?)^```/gms)].map(({ 1: source, index }) => ({
  source,
  line: README.slice(0, index).split('\n').length,
  needsDevice: /\b(openDevice|bootLwk)\(/.test(source),
  hasRanks: source.includes('rdma-prereg/mpi'),
  prints: [...source.matchAll(/console\.log\(.*\); \/\/ (.*)/g)].map(([, text]) => text),
}));

export function expectProgramToRun({ source, hasRanks, prints }) {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-readme-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(ROOT, join(directory, 'node_modules/rdma-prereg'));
  writeFileSync(join(directory, 'program.mjs'), source);

  // As many ranks as the README's own command starts.
  const ranks = /prereg run -n (\d+)/.exec(README)?.[1] ?? '2';
  const launcher = hasRanks ? [join(ROOT, 'dist/cli/main.js'), 'run', '-n', ranks] : [];
  const { status, stdout, stderr } = spawnSync(process.execPath, [...launcher, 'program.mjs'], {
    cwd: directory,
    env: { ...process.env, FORCE_COLOR: '0' },
    encoding: 'utf8',
    timeout: 120_000,
  });
  expect(status, stderr).toBe(0);
  expect(stdout.split('\n')).toEqual(expect.arrayContaining(prints));
}
