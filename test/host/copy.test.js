import { expect, test } from 'vitest';
import { copyBytes } from '../../dist/base/copy.js';

const PAGE = 4096;
const FROM = 8 * PAGE;

// Some distances within a page are copied in pieces.
test.each([0, 1, 16, 31, 32])('a copy to %i bytes further into a page is right, also where the two overlap', (skew) => {
  for (const pages of [-5, -1, 0, 1, 5]) {
    for (const bytes of [1, 2048, 2049, 3 * PAGE + 5]) {
      const memory = Buffer.alloc(2 * FROM + PAGE, 'a period of 19 here');
      const to = FROM + pages * PAGE + skew;
      const expected = Buffer.from(memory).copyWithin(to, FROM, FROM + bytes);
      expect(copyBytes(memory, to, memory, FROM, bytes)).toBe(true);
      expect(memory.equals(expected), `${bytes} bytes, ${pages} pages on`).toBe(true);
    }
  }
});
