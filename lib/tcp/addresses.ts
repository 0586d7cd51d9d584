// Which of a host's addresses to offer, and in which order to try those of another host.
import { constants, networkInterfaces } from 'node:os';
import { native, RdmaError, toRdmaError } from '../base/errors.js';
import { parseSubnet, type Subnet } from '../base/subnet.js';
import type { Poller, Socket } from './socket.js';

export const LOOPBACK = '127.0.0.1';
/** So many fit a business card. */
export const MAX_OFFERED = 12;

export interface OwnAddress {
  readonly name: string;
  readonly address: string;
  /** With the length of its prefix. */
  readonly cidr: string;
  readonly isLoopback: boolean;
}

/** Bridges for containers and virtual machines, and tunnels. They may be the only way, but are seldom the best. */
const VIRTUAL = /^(docker|br-|virbr|lx[cd]br|podman|cni|flannel|cilium|cali|kube|veth|vxlan|tun|tap|wg|tailscale|zt)/;
/** Such an address means nothing without an interface. */
const LINK_LOCAL = /^fe[89ab]/i;

export function ownAddresses(): OwnAddress[] {
  return Object.entries(native(networkInterfaces)).flatMap(([name, addresses = []]) =>
    addresses
      .filter(({ address }) => !LINK_LOCAL.test(address))
      .map(({ address, cidr, internal }) => ({ name, address, cidr: cidr ?? `${address}/32`, isLoopback: internal })),
  );
}

function sortedBy<T>(items: readonly T[], costOf: (item: T) => number): T[] {
  return [...items].sort((a, b) => costOf(a) - costOf(b));
}

/** The best first. With a subnet there is exactly one, and otherwise there may be none. */
export function addressesToOffer(own: readonly OwnAddress[], subnet: Subnet | undefined): string[] {
  const usable = own.filter(({ address, isLoopback }) => subnet?.has(address) ?? !isLoopback);
  if (subnet !== undefined && usable.length === 0) {
    const listed = own.map(({ name, cidr }) => `${cidr} on ${name}`).join(', ') || 'none';
    const message = `PREREG_SUBNET is ${subnet.text}, in which this host has no address. It has ${listed}.`;
    throw new RdmaError('ERR_INVALID_ARGUMENT', `${message} Name a subnet that all the hosts are in.`);
  }
  const costOf = ({ name, address }: OwnAddress): number =>
    2 * Number(VIRTUAL.test(name)) + Number(address.includes(':'));
  const addresses = new Set(sortedBy(usable, costOf).map(({ address }) => address));
  return [...addresses].slice(0, subnet === undefined ? MAX_OFFERED : 1);
}

/**
 * Of what another host offers. An address that this host has too leads back here, so it is left out, unless there is no
 * other: containers with names of their own may share a network.
 */
export function addressesToTry(offered: readonly string[], own: readonly OwnAddress[]): string[] {
  const links = own
    .filter(({ name, isLoopback }) => !isLoopback && !VIRTUAL.test(name))
    .map(({ cidr }) => parseSubnet('cidr', cidr));
  const foreign = offered.filter((address) => own.every((ours) => ours.address !== address));
  return sortedBy(foreign.length > 0 ? foreign : offered, (address) =>
    Number(!links.some((link) => link.has(address))),
  );
}

/** On every address, of both families if the kernel has IPv6. */
export function listenEverywhere(poller: Poller, port: number): Socket {
  try {
    return poller.listen({ host: '::', port });
  } catch (thrown) {
    if (toRdmaError(thrown).errno !== constants.errno.EAFNOSUPPORT) throw thrown;
    return poller.listen({ host: '0.0.0.0', port });
  }
}
