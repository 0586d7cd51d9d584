import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { ROOT } from './process.js';

function programsOf(page) {
  const text = readFileSync(join(ROOT, page), 'utf8');
  return [...text.matchAll(/^```(?:js|javascript|mjs)\n(.*?)^```/gms)].map(({ 1: source, index }) => ({
    source,
    page,
    line: text.slice(0, index).split('\n').length,
    needsDevice: /\b(openDevice|bootLwk)\(/.test(source),
    // As many as the page's own command starts.
    ranks: source.includes('rdma-prereg/mpi') ? /prereg run -n (\d+)/.exec(text)[1] : undefined,
    prints: [...source.matchAll(/console\.log\(.*\); \/\/ (.*)/g)].map(([, printed]) => printed),
  }));
}

/** Each `js` block of these pages is a whole program. A comment after a `console.log` is a line that it must print. */
export const PROGRAMS = ['README.md', 'docs/tutorial.md'].flatMap(programsOf);

export function expectProgramToRun({ source, ranks, prints }, flags = []) {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-manual-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(ROOT, join(directory, 'node_modules/rdma-prereg'));
  writeFileSync(join(directory, 'program.mjs'), source);

  const launcher = ranks === undefined ? [] : [join(ROOT, 'dist/cli/main.js'), 'run', '-n', ranks, ...flags];
  const { status, stdout, stderr } = spawnSync(process.execPath, [...launcher, 'program.mjs'], {
    cwd: directory,
    env: { ...process.env, FORCE_COLOR: '0' },
    encoding: 'utf8',
    timeout: 120_000,
  });
  expect(status, stderr).toBe(0);
  expect(stdout.split('\n')).toEqual(expect.arrayContaining(prints));
}
