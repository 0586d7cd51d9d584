// Which transport joins each two ranks: shared memory if they can share any, else verbs if both have a port, and else TCP.
//
// All ranks work it out from the same business cards, so they agree. In a large job only rank 0 reads them all, and says in
// a round of its own whether they are alike. If any two ranks need TCP, its addresses take a last round, since a port that
// nobody needs is never opened.
import { RdmaError } from '../base/errors.js';
import { ownNamespace } from '../base/limits.js';
import { describeRank, fetchCard, partOf, profileIn } from './business-card.js';
import { type HostOf, hostsByName } from './pmi/hosts.js';
import type { Launcher, Round } from './pmi/launcher.js';

export const ROUTES = ['shm', 'verbs', 'tcp'] as const;
export type Route = (typeof ROUTES)[number];

/** Up to this size, every rank reads every card. */
const MAX_READ_BY_ALL = 64;
const ALIKE = 'alike';

/** What a rank's card says of the ways to it. */
export interface Offer extends Readonly<Record<Route, boolean>> {
  /** The launcher's number. */
  readonly host: number;
  /** Ranks of one host share memory only if they have the same network namespace and user. */
  readonly network: string;
  readonly user: string;
}

/** The part of our card that this file reads. */
export function ownLayoutPart(allowsTcp: boolean): string {
  return [ownNamespace('net'), process.geteuid?.(), Number(allowsTcp)].join();
}

function offerIn(card: string, host: number): Offer {
  const [network, user = '', tcp] = partOf(card, 'layout').split(',');
  return {
    host,
    network,
    user,
    shm: partOf(card, 'shm') !== '',
    verbs: partOf(card, 'verbs') !== '',
    tcp: tcp === '1',
  };
}

export class Layout {
  /** Ranks that share memory have the same number. Those that cannot count as separate hosts. */
  readonly hostOf: HostOf;
  readonly hostCount: number;
  /** The same for ranks that could share memory, whichever transport they have chosen. */
  readonly machineOf: HostOf;

  constructor(readonly offers: readonly Offer[]) {
    const machines = offers.map(({ host, network, user }) => `${host} ${network} ${user}`);
    const names = offers.map(({ shm }, rank) => (shm ? machines[rank] : `${rank}`));
    this.machineOf = hostsByName(machines);
    this.hostOf = hostsByName(names);
    this.hostCount = new Set(names).size;
  }

  /** Whether any two ranks need it. */
  get usesTcp(): boolean {
    return this.hostCount > 1 && this.offers.some(({ verbs }) => !verbs);
  }

  /** Whether any rank's own offer tells it all that it needs to know of the others. */
  get isAlike(): boolean {
    const [{ shm, verbs, tcp }] = this.offers;
    const firstOfHost = new Map<number, Offer>();
    return this.offers.every((offer) => {
      const first = firstOfHost.get(offer.host) ?? offer;
      firstOfHost.set(offer.host, first);
      const isAsFirst = offer.network === first.network && offer.user === first.user;
      return isAsFirst && offer.shm === shm && offer.verbs === verbs && offer.tcp === tcp;
    });
  }

  routeOf(a: number, b: number): Route | undefined {
    if (this.hostOf(a) === this.hostOf(b)) return 'shm';
    if (this.offers[a].verbs && this.offers[b].verbs) return 'verbs';
    return this.offers[a].tcp && this.offers[b].tcp ? 'tcp' : undefined;
  }

  /** The other ranks that one reaches by this route. */
  peersOf(rank: number, route: Route | undefined): number[] {
    return [...this.offers.keys()].filter((peer) => peer !== rank && this.routeOf(rank, peer) === route);
  }

  sharesNetwork(a: number, b: number): boolean {
    return this.offers[a].host === this.offers[b].host && this.offers[a].network === this.offers[b].network;
  }

  /** Two ranks that no transport joins. Every rank finds the same two. */
  findUnjoined(): [number, number] | undefined {
    // One of them has no verbs. If it does not allow TCP either, it is joined to no other host.
    const lacking = [...this.offers.keys()].filter((rank) => !this.offers[rank].verbs);
    const elsewhere = lacking.find((rank) => this.hostOf(rank) !== this.hostOf(lacking[0]));
    for (const rank of [lacking.find((each) => !this.offers[each].tcp), lacking.at(0), elsewhere]) {
      const peer = rank === undefined ? undefined : this.peersOf(rank, undefined).at(0);
      if (peer !== undefined) return [rank as number, peer];
    }
    return undefined;
  }
}

/** After the first round. `cards` has those of all ranks, on rank 0 at least. */
export async function readLayout(
  launcher: Launcher,
  ownCard: string,
  publish: (text: string, round: Round) => Promise<void>,
): Promise<{ layout: Layout; cards: readonly string[] | undefined }> {
  const ranks = [...Array(launcher.size).keys()];
  const layoutOf = (cardOf: (rank: number) => string): Layout =>
    new Layout(ranks.map((rank) => offerIn(cardOf(rank), launcher.hostOf(rank))));
  const readAll = async (): ReturnType<typeof readLayout> => {
    const cards = await Promise.all(ranks.map((rank) => fetchCard(launcher, rank)));
    return { layout: layoutOf((rank) => cards[rank]), cards };
  };
  if (launcher.size <= MAX_READ_BY_ALL) return readAll();
  const read = launcher.rank === 0 ? await readAll() : undefined;
  await publish(read?.layout.isAlike ? ALIKE : '', 'layout');
  if (read !== undefined) return read;
  if ((await fetchCard(launcher, 0, 'layout')) !== ALIKE) return readAll();
  const own = offerIn(ownCard, 0);
  return { layout: new Layout(ranks.map((rank) => ({ ...own, host: launcher.hostOf(rank) }))), cards: undefined };
}

export function unjoinedError({ offers }: Layout, [a, b]: [number, number], rank: number): RdmaError {
  const peer = rank === a ? b : a;
  const isShmAlone = ({ shm, verbs, tcp }: Offer): boolean => shm && !verbs && !tcp;
  if (offers[a].host !== offers[b].host && isShmAlone(offers[rank])) {
    const message = "The transport 'shm' reaches one host only, and this job has several. Use 'auto'.";
    return new RdmaError('ERR_INVALID_ARGUMENT', message);
  }
  if (offers[a].host === offers[b].host && offers[a].shm && offers[b].shm) {
    const apart =
      offers[a].network === offers[b].network ? 'run as different users' : 'are in different network namespaces';
    const message = `Ranks ${a} and ${b} are on one host but ${apart}, so they cannot share memory. Use the transport 'auto'.`;
    return new RdmaError('ERR_MISMATCH', message, { rank: peer });
  }
  const offered = (offer: Offer): string => ROUTES.filter((route) => offer[route]).join(' and ');
  const message = `No transport joins rank ${a}, which offers ${offered(offers[a])}, and rank ${b}, which offers ${offered(offers[b])}.`;
  return new RdmaError('ERR_MISMATCH', `${message} Give every rank the same transport.`, { rank: peer });
}

/** The warning of a job that uses TCP although it has an RDMA device. */
export function unusedDeviceWarning(layout: Layout, cards: readonly string[]): string | undefined {
  if (!layout.usesTcp) return undefined;
  const describe = (rank: number): string => describeRank(rank, profileIn(cards[rank]));
  const warning = (rank: number, reason: string): string =>
    `The RDMA device of ${describe(rank)} goes unused, and the job uses TCP, which is slower. ${reason}`;
  const failed = cards.findIndex((card) => partOf(card, 'whyNoVerbs') !== '');
  if (failed >= 0) return warning(failed, partOf(cards[failed], 'whyNoVerbs'));
  const able = layout.offers.findIndex(({ verbs }) => verbs);
  if (able < 0 || layout.peersOf(able, 'verbs').length > 0) return undefined;
  const [peer] = layout.peersOf(able, 'tcp');
  // One that has asked for TCP offers no shared memory.
  if (peer === undefined || !layout.offers[peer].shm) return undefined;
  return warning(able, `No other host has a usable port: ${describe(peer)}, for one, has no device.`);
}
