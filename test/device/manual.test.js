import { test } from 'vitest';
import { expectProgramToRun, PROGRAMS } from '../support/manual.js';

test.for(PROGRAMS.filter(({ needsDevice }) => needsDevice))('the program at line $line of $page runs', (program) => {
  expectProgramToRun(program);
});
