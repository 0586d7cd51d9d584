import { expect, test } from 'vitest';
import { expectProgramToRun, PROGRAMS } from '../support/readme.js';

test('the README has a program whose output is checked', () => {
  expect(PROGRAMS.flatMap(({ prints }) => prints)).not.toEqual([]);
});

test.for(PROGRAMS.filter(({ needsDevice }) => !needsDevice))("the README's program at line $line runs", (program) => {
  expectProgramToRun(program);
});
