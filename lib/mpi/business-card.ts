// What a rank publishes through the launcher: a part for each transport that it has opened, its place in layout.ts, and a
// profile of the rank itself. By the profiles, `init` finds ranks that were set up differently, which would otherwise show as a timeout or a slow network.
import { hostname } from 'node:os';
import { RdmaError } from '../base/errors.js';
import { DEFAULT_FAILURE_TIMEOUT_MS } from '../base/failure-timeout.js';
import { gidKind } from '../verbs/gid.js';
import { type LocalPort, portName } from '../verbs/port-choice.js';
import { formatPartition, PARTITION_BITS, type SiteSettings } from '../verbs/site-settings.js';
import { type Launcher, promised, type Round } from './pmi/launcher.js';

/** The last says why the rank has no verbs, if its host has an RDMA device. It takes what room is left. */
const PARTS = ['shm', 'verbs', 'profile', 'layout', 'whyNoVerbs'] as const;
const MAX_CARD = 600;
export type Part = (typeof PARTS)[number];

const FIELDS = [
  'host',
  'port',
  'linkLayer',
  'gidKind',
  'partition',
  'trafficClass',
  'serviceLevel',
  'failureTimeout',
] as const;
/** A field is empty where it does not apply. */
export type Profile = Readonly<Record<(typeof FIELDS)[number], string>>;

const SAME_EVERYWHERE = 'Set it alike for every rank.';
/** A field that ranks must share, its name in an error, and the remedy. */
const SHARED: readonly (readonly [keyof Profile, string, string])[] = [
  ['linkLayer', 'the link layer', 'Choose ports on one fabric with PREREG_DEVICE.'],
  ['gidKind', 'the kind of GID', 'Choose GIDs of one kind with PREREG_SUBNET or PREREG_GID_INDEX.'],
  ['partition', 'the partition', 'Choose one that all the ports have with PREREG_PKEY.'],
  ['trafficClass', 'PREREG_TRAFFIC_CLASS', SAME_EVERYWHERE],
  ['serviceLevel', 'PREREG_SERVICE_LEVEL', SAME_EVERYWHERE],
  ['failureTimeout', 'PREREG_FAILURE_TIMEOUT', SAME_EVERYWHERE],
];

/** Each rank compares itself with so many after it. One would find any difference, and more let a small job fail whole. */
const COMPARED = 7;

function gidKindOf({ linkLayer, gidType, gid }: LocalPort): string {
  if (linkLayer === 'infiniband') return '';
  return gidType === 'roce-v1' ? 'RoCE v1' : `RoCE v2 over ${gidKind(gid) === 'ipv4' ? 'IPv4' : 'IPv6'}`;
}

/** The traffic class and service level are the site's, since a program may give each rank's device its own. */
export function profileOf(site: SiteSettings, local: LocalPort | undefined): Profile {
  const partition = local === undefined ? site.partition : local.pkey & PARTITION_BITS;
  return {
    host: hostname(),
    port: local === undefined ? '' : portName(local),
    linkLayer: local?.linkLayer ?? '',
    gidKind: local === undefined ? '' : gidKindOf(local),
    partition: partition === undefined ? '' : formatPartition(partition),
    trafficClass: String(site.trafficClass ?? 0),
    serviceLevel: String(site.serviceLevel ?? 0),
    failureTimeout: `${(site.failureTimeoutMs ?? DEFAULT_FAILURE_TIMEOUT_MS) / 1000}s`,
  };
}

export function formatBusinessCard(
  parts: Readonly<Record<Exclude<Part, 'profile'>, string | undefined>>,
  own: Profile,
): string {
  // The names of hosts and devices are short, but may have any character.
  const profile = FIELDS.map((field) => own[field].replace(/[^\w .:-]/g, '?')).join();
  const whyNoVerbs = parts.whyNoVerbs?.replace(/[^ -{]/g, '?');
  return PARTS.map((part) => ({ ...parts, profile, whyNoVerbs })[part])
    .join('|')
    .slice(0, MAX_CARD);
}

/** Empty if the rank has left it out. */
export function partOf(card: string, part: Part): string {
  return card.split('|')[PARTS.indexOf(part)] ?? '';
}

export function fetchCard(launcher: Launcher, rank: number, round?: Round): Promise<string> {
  return promised((done) => launcher.fetchCard(rank, done, round));
}

export function profileIn(card: string): Profile {
  const values = partOf(card, 'profile').split(',');
  return Object.fromEntries(FIELDS.map((field, index) => [field, values[index] ?? ''])) as Profile;
}

export async function fetchProfile(launcher: Launcher, rank: number): Promise<Profile> {
  return profileIn(await fetchCard(launcher, rank));
}

export function describeRank(rank: number, { host, port }: Pick<Profile, 'host' | 'port'>): string {
  return `rank ${rank} on ${host}${port === '' ? '' : ` (${port})`}`;
}

/** Ports are compared only if the job `usesVerbs`. */
export async function findMismatch(
  launcher: Launcher,
  own: Profile,
  usesVerbs: boolean,
): Promise<RdmaError | undefined> {
  const { rank, size } = launcher;
  const peers = Array.from({ length: Math.min(COMPARED, size - 1) }, (_, index) => (rank + 1 + index) % size);
  const profiles = await Promise.all(peers.map((peer) => fetchProfile(launcher, peer)));
  for (const [field, name, remedy] of SHARED) {
    if (own[field] === '' || (!usesVerbs && own.port !== '' && remedy !== SAME_EVERYWHERE)) continue;
    const index = profiles.findIndex((theirs) => theirs[field] !== '' && theirs[field] !== own[field]);
    if (index < 0) continue;
    const [peer, theirs] = [peers[index], profiles[index]];
    const values = `${own[field]} for ${describeRank(rank, own)}, and ${theirs[field]} for ${describeRank(peer, theirs)}`;
    return new RdmaError('ERR_MISMATCH', `The ranks differ in ${name}: it is ${values}. ${remedy}`, { rank: peer });
  }
  return undefined;
}
