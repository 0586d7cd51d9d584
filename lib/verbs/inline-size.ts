export const MAX_INLINE = 256;
/** Verbs cannot report the limit, so it is probed. 96 suits bnxt_re and irdma, and 48 the older irdma. */
const INLINE_SIZES = [128, 96, 64, 48, 32, 16, 0];

/**
 * Calls `create` with ever smaller inline sizes, from `most`, until it returns. If it refuses 0 too, that error is
 * thrown. What it makes may have been granted more or less than was asked for.
 */
export function withLargestInline<T extends { readonly inlineBytes: number }>(
  most: number,
  create: (inlineBytes: number) => T,
): { created: T; inlineBytes: number } {
  let refusal: unknown;
  for (const asked of [most, ...INLINE_SIZES.filter((size) => size < most)]) {
    try {
      const created = create(asked);
      return { created, inlineBytes: Math.min(asked, created.inlineBytes) };
    } catch (thrown) {
      refusal = thrown;
    }
  }
  throw refusal;
}
