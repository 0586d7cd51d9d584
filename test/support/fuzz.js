// What the fuzz tests share. FUZZ_SEED and FUZZ_SCALE give other and longer runs.
import fc from 'fast-check';

export const runs = (count) => ({
  seed: Number(process.env.FUZZ_SEED || 6),
  numRuns: count * Number(process.env.FUZZ_SCALE || 1),
});

/** Values at and around the limits of a field. */
export const word = fc.oneof(fc.integer({ min: -3, max: 8 }), fc.integer(), fc.nat(2 ** 18));
export const double = fc.oneof(
  fc.constantFrom(0, -0, 1, -1, 0.5, 2 ** 20, 2 ** 32, 2 ** 36, 2 ** 36 + 1, 2 ** 53, Number.NaN, 1 / 0),
  fc.nat(2 ** 21),
  fc.double(),
);

/** Text that is `valid` but for a few insertions and deletions. */
export function damagedText(valid) {
  const piece = fc.oneof(
    fc.constantFrom('', '0', '-', '.', ' ', '\n', '\0', '9'.repeat(30)),
    fc.string({ unit: 'binary', maxLength: 2 }),
  );
  const edits = fc.array(fc.tuple(fc.nat(valid.length), fc.nat(3), piece), { maxLength: 3 });
  return edits.map((all) =>
    all.reduce((text, [at, cut, put]) => text.slice(0, at) + put + text.slice(at + cut), valid),
  );
}

/** A copy of `valid` with a few bytes changed, which may also be shorter or longer. */
export function damagedBytes(valid) {
  const length = fc.oneof(
    { arbitrary: fc.constant(valid.length), weight: 4 },
    fc.integer({ min: 1, max: valid.length + 8 }),
  );
  const changes = fc.array(fc.tuple(fc.nat(valid.length - 1), fc.nat(255)), { maxLength: 3 });
  return fc.tuple(length, changes).map(([size, all]) => {
    const bytes = Buffer.concat([valid], size);
    for (const [at, byte] of all) bytes[at] = byte;
    return bytes;
  });
}
