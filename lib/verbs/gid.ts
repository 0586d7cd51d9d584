import { isIPv6, SocketAddress } from 'node:net';

const GROUPS = 8;
const PREFIX_BYTES = 8;

export type GidKind = 'ipv4' | 'global' | 'link-local' | 'zero';

/** A GID is written as an IPv6 address, with no zone. */
export function isGid(value: unknown): value is string {
  return typeof value === 'string' && value.length <= 45 && !value.includes('%') && isIPv6(value);
}

/** The short form, such as `fe80::1` or `::ffff:192.0.2.1`. */
export function gidText(raw: Uint8Array): string {
  const digits = Buffer.from(raw).toString('hex');
  return new SocketAddress({ address: digits.replace(/.{4}(?!$)/g, '$&:'), family: 'ipv6' }).address;
}

/** The 16 bytes of a text that `isGid` accepts. */
export function gidBytes(text: string): Uint8Array {
  // The URL parser rewrites a dotted IPv4 tail as two groups, which leaves only `::` to expand.
  const halves = new URL(`http://[${text}]`).hostname.slice(1, -1).split('::');
  const [head, tail = []] = halves.map((half) => (half === '' ? [] : half.split(':')));
  const groups = [...head, ...Array<string>(GROUPS - head.length - tail.length).fill(''), ...tail];
  return new Uint8Array(Buffer.from(groups.map((group) => group.padStart(4, '0')).join(''), 'hex'));
}

export function gidKind(text: string): GidKind {
  const raw = gidBytes(text);
  if (raw.every((byte) => byte === 0)) return 'zero';
  if (raw.subarray(0, 10).every((byte) => byte === 0) && raw[10] === 0xff && raw[11] === 0xff) return 'ipv4';
  return raw[0] === 0xfe && (raw[1] & 0xc0) === 0x80 ? 'link-local' : 'global';
}

export function sameSubnet(one: string, other: string): boolean {
  return Buffer.compare(gidBytes(one).subarray(0, PREFIX_BYTES), gidBytes(other).subarray(0, PREFIX_BYTES)) === 0;
}
