import { BlockList, isIP } from 'node:net';
import { invalid } from './arguments.js';

export interface Subnet {
  /** As it was written. */
  readonly text: string;
  /** An IPv4 address may be written in its mapped form, as a GID is. */
  has(address: string): boolean;
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 4 ? 'ipv4' : 'ipv6';
}

/** Reads an address and the length of its prefix, such as `192.0.2.0/24`. */
export function parseSubnet(name: string, text: string): Subnet {
  const [, network = '', prefix] = /^([^/%]+)\/(\d{1,3})$/.exec(text) ?? [];
  if (isIP(network) === 0 || Number(prefix) > (isIP(network) === 4 ? 32 : 128)) {
    throw invalid(name, 'a subnet, such as 192.0.2.0/24 or 2001:db8::/64,', text);
  }
  const list = new BlockList();
  list.addSubnet(network, Number(prefix), familyOf(network));
  return { text, has: (address) => list.check(address, familyOf(address)) };
}
