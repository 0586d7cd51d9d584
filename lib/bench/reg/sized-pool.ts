import type { Pool } from '../../memory/pool.js';
import { type Fitted, fitLargest } from '../fit.js';
import { poolSizeFor, type Stock, stockUp } from './preregistered.js';

/** The largest pool that the host allows for a run's sizes, and what it cost to make. */
export class SizedPool<P extends Pool = Pool> {
  private constructor(
    readonly holding: Fitted<Stock<P>>,
    readonly cost: { bytes: number; ns: number } | undefined,
  ) {}

  static async open<P extends Pool>(
    sizes: readonly number[],
    create: (size: number) => P | Promise<P>,
  ): Promise<SizedPool<P>> {
    let cost: SizedPool['cost'];
    const holding = await fitLargest(sizes, async (largest) => {
      const size = poolSizeFor(largest);
      const start = process.hrtime.bigint();
      const pool = await create(size);
      const ns = Number(process.hrtime.bigint() - start);
      try {
        const stock = stockUp(pool, largest);
        cost = { bytes: size, ns };
        return stock;
      } catch (thrown) {
        await pool.close();
        throw thrown;
      }
    });
    return new SizedPool(holding, cost);
  }
}
