import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';

export const VERSION = 1;
export const TOKEN_BYTES = 16;

/** What a rank publishes. Only the launcher's ranks see it, so the token shows that a caller belongs to the job. */
export interface Card {
  readonly name: string;
  readonly pid: number;
  readonly token: Buffer;
  /** A bit for each of the first 512 processors that it may run on. */
  readonly processors: bigint;
}

const CARD = new RegExp(`^${VERSION}\\.(prereg-[0-9a-f]{24})\\.(\\d{1,9})\\.([0-9a-f]{32})\\.([0-9a-f]{1,128})$`);

function ownProcessors(): bigint {
  try {
    const mask = /^Cpus_allowed:\s*(\S+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '0';
    return BigInt.asUintN(512, BigInt(`0x${mask.replaceAll(',', '')}`));
  } catch {
    return 0n;
  }
}

export function newCard(): Card {
  const name = `prereg-${randomBytes(12).toString('hex')}`;
  return { name, pid: process.pid, token: randomBytes(TOKEN_BYTES), processors: ownProcessors() };
}

export function formatCard({ name, pid, token, processors }: Card): string {
  return [VERSION, name, pid, token.toString('hex'), processors.toString(16)].join('.');
}

export function parseCard(text: string): Card | undefined {
  const [, name, pid, token, processors] = CARD.exec(text) ?? [];
  if (name === undefined) return undefined;
  return { name, pid: Number(pid), token: Buffer.from(token, 'hex'), processors: BigInt(`0x${processors}`) };
}

/** Whether the ranks outnumber the processors that they have between them. */
export function isCrowded(cards: readonly Card[]): boolean {
  const all = cards.reduce((mask, { processors }) => mask | processors, 0n);
  return all !== 0n && cards.length > all.toString(2).replaceAll('0', '').length;
}
