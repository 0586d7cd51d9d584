import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT } from '../support/process.js';

function codesIn(file, pattern) {
  return Array.from(readFileSync(join(ROOT, file), 'utf8').matchAll(pattern), ([, code]) => code).sort();
}

test('docs/errors.md gives a cause and a remedy for exactly the codes that exist', () => {
  const declared = codesIn('lib/base/errors.ts', /^ {2}\| '(\w+)'/gm);
  expect(declared).toContain('ERR_SYSTEM');
  expect(codesIn('docs/errors.md', /^\| `(ERR_\w+)` \| .+ \| .+ \|$/gm)).toEqual(declared);
});
