import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { block } from '../../dist/mpi/index.js';
import { runRanks } from '../../dist/testing/index.js';
import { expectProgramToRun, PROGRAMS } from '../support/manual.js';
import { ROOT } from '../support/process.js';

const read = (page) => readFileSync(join(ROOT, page), 'utf8');
const pagesIn = (directory) =>
  readdirSync(join(ROOT, directory))
    .filter((name) => name.endsWith('.md'))
    .map((name) => join(directory, name));
const prose = (page) => read(page).replace(/^```.*?^```/gms, '');
const anchorsOf = (page) =>
  [...prose(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/\]\([^)]*\)|[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test('the README and the tutorial have programs whose output is checked', () => {
  const pages = PROGRAMS.filter(({ prints }) => prints.length > 0).map(({ page }) => page);
  expect([...new Set(pages)]).toEqual(['README.md', 'docs/tutorial.md']);
});

test.for(PROGRAMS.filter(({ needsDevice }) => !needsDevice))('the program at line $line of $page runs', (program) => {
  expectProgramToRun(program);
  if (program.ranks === undefined) return;
  expectProgramToRun(program, ['--transport', 'tcp']);
  expectProgramToRun({ ...program, ranks: undefined, prints: [] });
});

test('the lines that collect the tiles of a grid put each in its place', async () => {
  const [lines] = /^const cut =.*?(?=^```)/ms.exec(read('docs/grids.md'));
  const collect = new (async () => {}).constructor('grid', 'side', 'block', `${lines} return whole.join('');`);
  const [whole] = await runRanks(6, async (world) => collect(await world.cartesian({ dims: 2 }), 5, block));
  expect(whole).toBe(['00111', '22333', '22333', '44555', '44555'].join(''));
});

test.for(['.', 'docs', 'contributing'].flatMap(pagesIn))('every link of %s leads to a file and a heading', (page) => {
  const links = [...prose(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)];
  const broken = links.filter(([, path, anchor]) => {
    const target = path === '' ? page : join(dirname(page), path);
    return !existsSync(join(ROOT, target)) || (anchor !== '' && !anchorsOf(target).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});

test('the API reference describes every property', () => {
  expect(read('docs/api.md').match(/^\| Property (?!.*Description).*|^.*\| - \|$/gm)).toBe(null);
});
