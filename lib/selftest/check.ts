// What the checks of `prereg selftest` share: data that shows a wrong byte, and the form of their findings.
import { toRdmaError } from '../base/errors.js';

export const PORT_CHECKS = ['device', 'writes', 'reads', 'atomics', 'grants'] as const;
export const WORLD_CHECKS = ['init', 'links', 'eager', 'rendezvous', 'collectives', 'windows'] as const;
export const CHECKS = [...PORT_CHECKS, ...WORLD_CHECKS, 'close'] as const;
export type CheckName = (typeof CHECKS)[number];

export interface Where {
  readonly host: string;
  /** Such as `mlx5_0:1`, or empty if it has none. */
  readonly port: string;
}

export interface Fault {
  /** An error's code, or `WRONG_DATA`. */
  readonly code: string;
  readonly message: string;
  readonly remedy: string;
}

/** One rank's result of one check. */
export interface Finding extends Where {
  readonly check: CheckName;
  readonly rank: number;
  readonly status: 'ok' | 'skip' | 'fail';
  readonly summary: string;
  readonly fault?: Fault;
}

/** A check returns what it has shown, or why it does not apply. */
export type Verdict = string | { readonly skipped: string };

const WRONG_DATA = 'WRONG_DATA';
const DOCTOR = 'Run `prereg doctor` on that host, under the same launcher.';
const NETWORK =
  'Check that both ports are on one fabric, as `prereg doctor` shows them, and that it passes traffic, as with ' +
  '`ib_write_bw`. PREREG_DEVICE, PREREG_SUBNET and PREREG_TRAFFIC_CLASS choose another way.';
const REMEDIES: Readonly<Record<string, string>> = {
  [WRONG_DATA]:
    'Do not run jobs on this port. Update its firmware and rdma-core, and see whether PREREG_MAX_INLINE=0 or ' +
    'PREREG_RELAXED_ORDERING=0 cures it.',
  ERR_MEMLOCK: 'Raise the memlock limit of jobs on that host.',
  ERR_MISMATCH: 'Give every rank the same settings.',
  ERR_TIMEOUT: NETWORK,
  ERR_PEER_UNREACHABLE: NETWORK,
  ERR_RANK_FAILED: NETWORK,
};

export function faultOf(code: string, message: string): Fault {
  return { code, message, remedy: REMEDIES[code] ?? DOCTOR };
}

export function faultFrom(thrown: unknown): Fault {
  const { code, message } = toRdmaError(thrown);
  return faultOf(code, message);
}

/** Fills the buffer with bytes that are never 0, and that differ with the seed and the place. */
export function fill<T extends Uint8Array>(buffer: T, seed: number): T {
  for (let i = 0; i < buffer.length; i++) buffer[i] = (Math.imul(i + 7919 * seed + 1, 0x9e3779b1) >>> 24) | 1;
  return buffer;
}

export function pattern(bytes: number, seed: number): Buffer {
  return fill(Buffer.allocUnsafeSlow(bytes), seed);
}

/** It notes the first wrong value and throws nothing, so that a rank keeps in step with the others. */
export class Verifier {
  fault: Fault | undefined;

  bytes(what: string, actual: ArrayBufferView, expected: ArrayBufferView): void {
    const [got, wanted] = [actual, expected].map((view) => Buffer.from(view.buffer, view.byteOffset, view.byteLength));
    if (got.equals(wanted)) return;
    const at = got.findIndex((byte, index) => byte !== wanted[index]);
    this.value(`byte ${at} of ${what}`, got[at], wanted[at]);
  }

  value(what: string, actual: unknown, expected: unknown): void {
    if (actual !== expected)
      this.fault ??= faultOf(WRONG_DATA, `Wrong data: ${what} is ${actual}, and not ${expected}.`);
  }
}
