import { expect, test } from 'vitest';
import { withLargestInline } from '../../dist/verbs/inline-size.js';

test.each([
  ['rxe', 512, 256],
  ['irdma', 101, 96],
  ['bnxt_re', 96, 96],
  ['the older irdma', 48, 48],
  ['a device with almost none', 15, 0],
  ['a device with none', 0, 0],
])('%s, which allows %i inline bytes, gets %i', (_, limit, expected) => {
  const made = [];
  const result = withLargestInline(256, (bytes) => {
    if (bytes > limit) throw new Error('refused');
    made.push(bytes);
    return { inlineBytes: bytes };
  });
  expect(result).toEqual({ created: { inlineBytes: expected }, inlineBytes: expected });
  expect(made).toEqual([expected]);
});

test('if every size fails, the error is that of size 0', () => {
  const refuse = (bytes) => {
    throw new Error(`refused ${bytes}`);
  };
  expect(() => withLargestInline(256, refuse)).toThrow(new Error('refused 0'));
});

test.each([
  [256, 32, 32],
  [256, 316, 256],
  [0, 60, 0],
])('asking for %i and being granted %i gives %i', (most, granted, expected) => {
  expect(withLargestInline(most, () => ({ inlineBytes: granted })).inlineBytes).toBe(expected);
});
