import type { Pool } from '../../memory/pool.js';
import { isUnavailable } from '../measure.js';
import { poolSizeFor, type Stock, stockUp } from './preregistered.js';

/** The largest pool that the host allows for a run's sizes, and what it cost to make. */
export class SizedPool {
  #stock: Stock | undefined;
  #largestBuffer = 0;
  #refusal: Error | undefined;
  cost: { bytes: number; ns: number } | undefined;

  static async open(sizes: readonly number[], create: (size: number) => Pool | Promise<Pool>): Promise<SizedPool> {
    const sized = new SizedPool();
    for (const bytes of sizes.toReversed()) {
      const size = poolSizeFor(bytes);
      let pool: Pool | undefined;
      try {
        const start = process.hrtime.bigint();
        pool = await create(size);
        const ns = Number(process.hrtime.bigint() - start);
        sized.#stock = stockUp(pool, bytes);
        sized.#largestBuffer = bytes;
        sized.cost = { bytes: size, ns };
        break;
      } catch (thrown) {
        await pool?.close();
        if (!isUnavailable(thrown)) throw thrown;
        sized.#refusal = thrown;
      }
    }
    return sized;
  }

  /** Throws the host's refusal if the pool had to be too small for such buffers. */
  holding(bytes: number): Stock {
    if (this.#stock === undefined || bytes > this.#largestBuffer) throw this.#refusal;
    return this.#stock;
  }
}
