export const MAX_INLINE = 256;
/** Verbs cannot report the limit, so it is probed. 96 suits bnxt_re and irdma, and 48 the older irdma. */
const INLINE_SIZES = [MAX_INLINE, 128, 96, 64, 48, 32, 16, 0];

/** Calls `create` with ever smaller inline sizes until it returns. If it refuses 0 too, that error is thrown. */
export function withLargestInline<T>(create: (inlineBytes: number) => T): { created: T; inlineBytes: number } {
  let refusal: unknown;
  for (const inlineBytes of INLINE_SIZES) {
    try {
      return { created: create(inlineBytes), inlineBytes };
    } catch (thrown) {
      refusal = thrown;
    }
  }
  throw refusal;
}
