import { test } from 'vitest';
import { expectProgramToRun, PROGRAMS } from '../support/readme.js';

test.for(PROGRAMS.filter(({ needsDevice }) => needsDevice))("the README's program at line $line runs", (program) => {
  expectProgramToRun(program);
});
