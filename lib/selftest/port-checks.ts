// The checks of one port, between two queue pairs on it. They need no other host.
import type { WaitOptions } from '../base/deadline.js';
import { toRdmaError } from '../base/errors.js';
import { formatSize, KiB, MiB } from '../base/size.js';
import type { Pool } from '../memory/pool.js';
import { createPool } from '../verbs/create-pool.js';
import { Device } from '../verbs/device.js';
import type { QueuePair } from '../verbs/queue-pair.js';
import { fill, pattern, type Verdict, type Verifier } from './check.js';

/** Either side of the limits of inline data, of data in a completion, of staging and of a packet. */
const SIZES = [1, 31, 64, 200, 257, 4097, 33 * KiB, 512 * KiB + 1];
const RANGE = `1 B to ${formatSize(512 * KiB)}, from the pool and from ordinary memory`;
const MARGIN = 64;

export class PortChecks {
  readonly #device: Device;
  readonly #pool: Pool;
  readonly #wait: WaitOptions;

  constructor(device: Device, timeoutMs: number) {
    this.#device = device;
    this.#pool = createPool({ device, size: 2 * MiB, remoteAccess: 'read-write', detachOnFree: false });
    this.#wait = { timeoutMs };
  }

  writes(verify: Verifier): Promise<Verdict> {
    return this.#eachSize(async (qp, local, far) => {
      await qp.write(fill(local, far.length), this.#pool.register(far), this.#wait);
      verify.bytes(`a write of ${far.length} bytes`, far, local);
    });
  }

  reads(verify: Verifier): Promise<Verdict> {
    return this.#eachSize(async (qp, local, far) => {
      await qp.read(local, this.#pool.register(fill(far, far.length)), this.#wait);
      verify.bytes(`a read of ${far.length} bytes`, local, far);
    });
  }

  async atomics(verify: Verifier): Promise<Verdict> {
    if (!Device.contextOf(this.#device).local.limits.atomics) return { skipped: 'the device has none' };
    const qp = this.#connect();
    const word = this.#pool.alloc(BigUint64Array, 1).fill(0x0102030405060708n);
    const remote = this.#pool.register(word);
    verify.value('the result of a fetch-add', await qp.fetchAdd(remote, 0xf8n, this.#wait), 0x0102030405060708n);
    const swapped = await qp.compareSwap(remote, 0x0102030405060800n, 7n, this.#wait);
    verify.value('the result of a compare-swap', swapped, 0x0102030405060800n);
    verify.value('the word after both', word[0], 7n);
    return 'fetch-add and compare-swap';
  }

  async grants(verify: Verifier): Promise<Verdict> {
    const qp = this.#connect();
    const whole = this.#pool.alloc(300 * KiB);
    // Some pages into the array, where a NIC that takes the wrong page shows.
    const part = whole.subarray(36 * KiB + MARGIN, 44 * KiB);
    const expected = Buffer.alloc(whole.length);
    const data = pattern(part.length, 3);
    const grant = this.#pool.grant(part, { remoteAccess: 'read-write' });
    await qp.write(data, grant.remote, this.#wait);
    data.copy(expected, 36 * KiB + MARGIN);
    verify.bytes('an array that was written through a grant', whole, expected);
    grant.close();
    // A NIC may give this one the same key.
    this.#pool.grant(part, { remoteAccess: 'read-write' });
    const late = await qp.write(Buffer.alloc(8), grant.remote, this.#wait).then(() => 'success', toRdmaError);
    if (typeof late !== 'string' && late.code === 'ERR_TIMEOUT') throw late;
    verify.value(
      'the end of a write through a closed grant',
      typeof late === 'string' ? late : 'a refusal',
      'a refusal',
    );
    verify.bytes('an array whose grant was closed', whole, expected);
    return 'an open one reaches its own bytes, and a closed one none';
  }

  #connect(): QueuePair {
    const [one, other] = [0, 1].map(() => this.#device.createQueuePair({ sendDepth: 16, recvDepth: 1 }));
    one.connect(other.address);
    other.connect(one.address);
    return one;
  }

  async #eachSize(move: (qp: QueuePair, local: Buffer, far: Buffer) => Promise<void>): Promise<Verdict> {
    const qp = this.#connect();
    for (const bytes of SIZES) {
      const [pooled, far] = [this.#pool.alloc(bytes), this.#pool.alloc(bytes)];
      for (const local of [pooled, Buffer.alloc(bytes)]) await move(qp, local, far.fill(0));
      for (const array of [pooled, far]) this.#pool.free(array);
    }
    return RANGE;
  }
}
