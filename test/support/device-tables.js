// What `listDevices` would report on hosts that soft-RoCE cannot imitate, as input for the pure decisions.
import { expect } from 'vitest';
import { usablePorts, wantedPort } from '../../dist/verbs/port-choice.js';
import { rankPorts } from '../../dist/verbs/port-ranking.js';

export const LINK_LOCAL = 'fe80::e42:a1ff:fe00:1';
export const IPV4 = '::ffff:192.0.2.1';
export const GLOBAL = '2001:db8::1';

export const LIMITS = {
  regionLimit: 2 ** 40,
  maxQueueDepth: 32768,
  maxCompletions: 4194303,
  maxReadsIn: 16,
  maxReadsOut: 16,
  atomics: true,
  maxSharedDepth: 32767,
};

export const v1 = (index, gid) => ({ index, gid, type: 'roce-v1' });
export const v2 = (index, gid) => ({ index, gid, type: 'roce-v2' });

export function ethernetPort(changes = {}) {
  return {
    port: 1,
    state: 'active',
    linkLayer: 'ethernet',
    rateGbps: 100,
    lid: 0,
    managerLid: 0,
    mtu: 4096,
    maxMessageBytes: 2 ** 30,
    grhRequired: false,
    gids: [v1(0, LINK_LOCAL), v2(1, LINK_LOCAL), v1(2, IPV4), v2(3, IPV4)],
    pkeys: [{ index: 0, pkey: 0xffff }],
    ...changes,
  };
}

export function infinibandPort(changes = {}) {
  const gids = [{ index: 0, gid: LINK_LOCAL, type: 'infiniband' }];
  return ethernetPort({ linkLayer: 'infiniband', lid: 7, managerLid: 1, gids, ...changes });
}

export function device(name, ...ports) {
  return { name, transport: 'infiniband', emulated: false, limits: LIMITS, ports };
}

export function iwarpDevice(name) {
  return { ...device(name, ethernetPort()), transport: 'iwarp' };
}

export function lockedDevice(name) {
  const error = 'ibv_open_device failed: Permission denied';
  return { name, transport: 'infiniband', emulated: false, error, ports: [] };
}

/** The first rank of a host on which nothing is nearer, no two Ethernet ports share a subnet, and all ports reach each other. */
export const LOCALITY = { localRank: 0, distanceTo: () => 10, sharesSubnet: () => false, reaches: () => true };

/** The port that `openDevice` would take. */
export function choosePort(devices, options, env = {}, locality = {}) {
  return rankPorts(usablePorts(devices, wantedPort(options, env)), { ...LOCALITY, ...locality }).local;
}

/** Matches an error with this code, whose message contains `text`. */
export function coded(code, text) {
  return expect.objectContaining({ name: 'RdmaError', code, message: expect.stringContaining(text) });
}
