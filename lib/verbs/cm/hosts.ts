// From the option `host` to the IP addresses that the connection manager is given.
import { lookup } from 'node:dns/promises';
import { BlockList, isIPv4 } from 'node:net';
import { invalid, show } from '../../base/arguments.js';
import { type ErrorCode, RdmaError } from '../../base/errors.js';
import { parseSubnet } from '../../base/subnet.js';
import type { OwnAddress } from '../../tcp/addresses.js';
import { gidBytes, gidKind } from '../gid.js';
import type { LocalPort } from '../port-choice.js';

export const LAST_IP_PORT = 65_535;

type Port = Pick<LocalPort, 'linkLayer' | 'gid'>;

export function parseHost(host: unknown): string {
  if (typeof host === 'string' && /^[\w.:%-]{1,253}$/.test(host)) return host;
  throw invalid('host', 'a host name or an IP address', host);
}

/** The host's addresses, with those of the family of our GID first. `code` is for a name that has none. */
export async function addressesOf(host: string, local: Port, code: ErrorCode): Promise<string[]> {
  try {
    // A socket of both families names an IPv4 peer in the mapped form, which the CM would route as IPv6.
    const found = await lookup(host, { all: true });
    const addresses = new Set(found.map(({ address }) => address.replace(/^::ffff:(?=\d+\.)/i, '')));
    const prefersIPv4 = gidKind(local.gid) !== 'global';
    const costOf = (address: string): number => Number(isIPv4(address) !== prefersIPv4);
    return [...addresses].sort((one, other) => costOf(one) - costOf(other));
  } catch (cause) {
    const reason = (cause as NodeJS.ErrnoException).code;
    const message = `The host name ${show(host)} does not resolve (${reason}). Correct it, or pass an IP address.`;
    throw new RdmaError(code, message, { cause });
  }
}

export function isLoopback(address: string): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(address, isIPv4(address) ? 'ipv4' : 'ipv6');
}

function isThisHost(address: string): boolean {
  return isLoopback(address) || address === '0.0.0.0' || address === '::';
}

/** RoCE does not work over the loopback interface, so there this host is reached at the address in our own GID. */
export function destinationOf(address: string, local: Port): string {
  if (local.linkLayer !== 'ethernet' || !isThisHost(address)) return address;
  const kind = gidKind(local.gid);
  if (kind === 'ipv4') return gidBytes(local.gid).subarray(-4).join('.');
  return kind === 'global' ? local.gid : address;
}

/** Without a source, the kernel's routing table chooses the port. */
export interface Route {
  destination: string;
  source?: string;
}

/** The other ways to a destination: from each address in its subnet, or for this host, from each address to itself. */
export function routesFrom(own: readonly OwnAddress[], destination: string): Route[] {
  return own.flatMap(({ address, cidr, isLoopback }) => {
    if (isLoopback) return [];
    if (isThisHost(destination)) return { destination: address, source: address };
    return parseSubnet('cidr', cidr).has(destination) ? { destination, source: address } : [];
  });
}

export function endpointName(address: string, port: number): string {
  return address.includes(':') ? `[${address}]:${port}` : `${address}:${port}`;
}
