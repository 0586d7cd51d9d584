import { randomBytes } from 'node:crypto';
import { type RdmaError, toRdmaError } from '../../base/errors.js';
import { Watcher } from '../../base/event-loop.js';
import { type NativeDatagramPort, verbs } from '../../verbs/addon.js';
import { routeTo } from '../../verbs/addressing.js';
import type { DeviceContext } from '../../verbs/device-context.js';
import { gidBytes } from '../../verbs/gid.js';
import type { LocalPort } from '../../verbs/port-choice.js';
import { protocolError } from '../errors.js';
import type { LinkSettings } from '../link.js';
import { type Card, encodeDatagram, PROBE, parseCard, type Terms, TOKEN_BYTES } from './datagrams.js';
import { DATAGRAM_PORT_BYTES } from './footprint.js';

/** A rank's datagram queue pair, and the cards of the peers that it has dealt with. It knows nothing of connections. */
export class Beacon {
  readonly card: Card;
  readonly cards = new Map<number, Card>();
  readonly #local: LocalPort;
  readonly #settings: LinkSettings;
  readonly #port: NativeDatagramPort;
  readonly #watcher: Watcher;
  #closed = false;

  /** `onNews` must `take` all that has come. */
  constructor(adapter: DeviceContext, settings: LinkSettings, onNews: () => void) {
    const { port, pkeyIndex, serviceLevel, gidIndex, hopLimit, trafficClass, linkLayer, gid, lid } = adapter.local;
    const grh = { gid: gidBytes(gid), gidIndex, hopLimit, trafficClass };
    const route = { port, lid: linkLayer === 'ethernet' ? 0 : lid, serviceLevel, grh };
    const token = randomBytes(TOKEN_BYTES);
    const shape = { route, pkeyIndex, token, rank: settings.rank, size: settings.size };
    this.#local = adapter.local;
    this.#settings = settings;
    this.#port = adapter.registrations.pin(
      'a datagram queue pair',
      DATAGRAM_PORT_BYTES,
      () => new (verbs().DatagramPort)(adapter.native, shape),
    );
    try {
      this.#watcher = new Watcher(this.#port.fd, onNews);
    } catch (thrown) {
      this.#port.close();
      throw thrown;
    }
    this.card = { linkLayer, gid, lid, qpn: this.#port.number, token: token.toString('hex') };
  }

  /** Makes sure that `cards` has the peer's. It rejects if no route can lead there. */
  async lookUp(peer: number): Promise<void> {
    if (this.cards.has(peer)) return;
    const card = parseCard(await this.#settings.cardOf(peer));
    if (card === undefined) throw protocolError(peer, 'a card that is not that of a verbs link of this version');
    routeTo(this.#local, card);
    if (!this.cards.has(peer)) this.cards.set(peer, card);
  }

  /** Does nothing without the peer's card. An error is as good as a loss, and is only returned. */
  send(peer: number, kind: number, content?: { terms?: Terms; reason?: string }): RdmaError | undefined {
    const to = this.cards.get(peer);
    if (to === undefined || this.#closed) return undefined;
    try {
      const datagram = encodeDatagram({ kind, rank: this.#settings.rank, from: this.card, ...content }, to);
      this.#port.send(routeTo(this.#local, to), to.qpn, datagram);
      return undefined;
    } catch (thrown) {
      return toRdmaError(thrown);
    }
  }

  /** Asks for a sign of life, which `lastHeard` will show. The peer's thread gives it even while JavaScript computes. */
  probe(peer: number): boolean {
    const send = (): unknown => this.send(peer, PROBE);
    if (this.cards.has(peer)) send();
    // A peer without a card stays silent.
    else this.lookUp(peer).then(send, () => {});
    return this.cards.has(peer);
  }

  /** When the peer's last datagram came, by `performance.now()`. Minus infinity if none has. */
  lastHeard(peer: number): number {
    return this.#closed ? Number.NEGATIVE_INFINITY : performance.now() - this.#port.silentMs(peer);
  }

  take(): Buffer | undefined {
    return this.#closed ? undefined : this.#port.take();
  }

  close(): void {
    this.#closed = true;
    this.#watcher.close();
    this.#port.close();
  }
}
