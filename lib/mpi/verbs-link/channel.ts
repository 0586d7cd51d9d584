import type { Base } from '../../base/core-addon.js';
import { type RdmaError, toRdmaError } from '../../base/errors.js';
import { trace } from '../../base/trace.js';
import { addressOf, planPath } from '../../verbs/addressing.js';
import { connectError } from '../../verbs/completion-errors.js';
import type { Mr } from '../../verbs/mr.js';
import { protocolError } from '../errors.js';
import type { Done, Envelope, LinkSettings } from '../link.js';
import { Credits } from './credits.js';
import type { Terms } from './datagrams.js';
import { Dialer, type Line } from './dialer.js';
import { brokenError, connectingError } from './errors.js';
import { blankFrame, CREDIT, EAGER, FINISH, HEADER_BYTES, OFFER, parseFrame, WANT } from './frames.js';
import { Offers } from './offers.js';
import { type Control, type Message, Outbox } from './outbox.js';
import { type Carrier, Pulls } from './pulls.js';
import { Reaches } from './reaches.js';
import type { Resources } from './resources.js';
import type { Vbuf } from './vbufs.js';
import type { Rdma, Wire } from './wire.js';

/** About 1 s a try, so that the NIC bears a silence for at least as long as the probes do. */
const ACK_TIMEOUT = 18;

/** What a channel needs of its link. */
export interface ChannelOwner {
  /** Has `flush` called: at once, or at the end of the poll that is under way. */
  schedule(channel: Channel): void;
  /** Has `flush` called when a send has completed. */
  starve(channel: Channel): void;
  disconnect(peer: number, error: RdmaError): void;
}

/** All our dealings with one peer. */
export class Channel implements Line, Carrier {
  readonly peer: number;
  readonly terms: Terms;
  readonly credits: Credits;
  readonly dialer: Dialer;
  readonly reaches: Reaches;
  readonly copiesByPointer: boolean;
  failure: RdmaError | undefined;
  /** Whether it is in its owner's queue for a `flush`. */
  scheduled = false;

  readonly #owner: ChannelOwner;
  readonly #resources: Resources;
  readonly #settings: LinkSettings;
  readonly #wire: Wire;
  readonly #offers: Offers;
  readonly #pulls: Pulls;
  readonly #frame = blankFrame();
  /** Sends from before the connection was open. */
  readonly #early: Message[] = [];
  readonly #awaitingOpen: Done[] = [];
  /** Made when the connection opens. */
  #outbox: Outbox | undefined;
  #eagerLimit = 0;
  #messageLimit = 0;

  constructor(peer: number, owner: ChannelOwner, resources: Resources, settings: LinkSettings) {
    this.peer = peer;
    this.#frame.peer = peer;
    this.#owner = owner;
    this.#resources = resources;
    this.#settings = settings;
    this.copiesByPointer = resources.adapter.copiesByPointer;
    this.#wire = resources.addWire();
    const address = addressOf(resources.adapter.local, this.#wire.pair.number);
    this.terms = { address, eagerLimit: resources.eagerLimit };
    this.credits = new Credits(resources.receives);
    this.dialer = new Dialer(this, resources.beacon, settings.timeoutMs);
    this.#offers = new Offers(resources.unmatched, resources.matched, (control) => this.tell(control));
    this.#pulls = new Pulls(this, resources.sinks);
    this.reaches = new Reaches(this, resources.sources, resources.sinks);
  }

  connect(theirs: Terms): void {
    const path = planPath(this.#resources.adapter.local, this.terms.address, theirs.address);
    try {
      this.#wire.pair.connect({ ...path, timeout: ACK_TIMEOUT });
    } catch (thrown) {
      throw connectError(thrown, theirs.address.gid);
    }
    trace(
      'rank %d: verbs connection to rank %d at %s, MTU %d',
      this.#settings.rank,
      this.peer,
      theirs.address.gid,
      path.mtu,
    );
    this.#eagerLimit = Math.min(this.terms.eagerLimit, theirs.eagerLimit);
    this.#messageLimit = path.messageLimit;
  }

  open(): void {
    this.#outbox = new Outbox(this.#wire, this.credits, this.#messageLimit);
    for (const message of this.#early.splice(0)) this.#enqueue(message);
    for (const done of this.#awaitingOpen.splice(0)) done();
    this.#owner.schedule(this);
  }

  whenOpen(done: Done): void {
    if (this.failure === undefined && this.#outbox === undefined) this.#awaitingOpen.push(done);
    else done(this.failure);
  }

  /** For a channel from a rank to itself, whose queue pair is its own peer. */
  loopBack(): void {
    try {
      this.connect(this.terms);
      this.open();
    } catch (thrown) {
      this.fail(connectingError(this.peer, thrown));
    }
  }

  trySend(envelope: Envelope, base: Base, offset: number): boolean {
    if (this.#outbox === undefined || envelope.bytes > this.#eagerLimit) return false;
    try {
      return this.#outbox.trySend(envelope, base, offset);
    } catch (thrown) {
      this.#break(thrown);
      return false;
    }
  }

  send(message: Message): void {
    this.#enqueue(message);
    this.#owner.schedule(this);
  }

  tell(control: Control): void {
    this.#outbox?.controls.push(control);
    this.#owner.schedule(this);
  }

  carry(rdma: Rdma): void {
    this.#outbox?.rdmas.push(rdma);
    this.#owner.schedule(this);
  }

  flush(): void {
    try {
      if (this.#outbox?.flush() === false) this.#owner.starve(this);
    } catch (thrown) {
      this.#break(thrown);
    }
  }

  sent(id: number): void {
    this.#wire.complete(id)?.finish();
  }

  receive(buffer: Vbuf, length: number): void {
    const frame = this.#frame;
    if (this.#outbox === undefined) this.dialer.confirm();
    if (this.failure !== undefined) return;
    const fault =
      parseFrame(buffer.view, buffer.at, length, frame) ??
      this.credits.receive(frame.kind, frame) ??
      this.#dispatch(buffer);
    if (fault !== undefined) this.fail(protocolError(this.peer, fault));
    else this.#owner.schedule(this);
  }

  uses(key: Mr): boolean {
    return this.#offers.uses(key) || this.#pulls.uses(key) || this.reaches.uses(key);
  }

  fail(error: RdmaError): void {
    this.#owner.disconnect(this.peer, error);
  }

  /** Destroys the queue pair. `settle` must follow. */
  cut(error: RdmaError): void {
    this.failure = error;
    this.dialer.stop();
    this.#wire.close();
  }

  settle(error: RdmaError): void {
    const waiting = [...(this.#outbox?.abandon() ?? []), ...this.#early.splice(0).map(({ done }) => done)];
    this.#outbox = undefined;
    this.#offers.abandon(error);
    this.#pulls.abandon(error);
    this.reaches.abandon(error);
    for (const done of [...waiting, ...this.#awaitingOpen.splice(0)]) done(error);
  }

  #enqueue(message: Message): void {
    const { envelope } = message;
    const outbox = this.#outbox;
    if (this.failure !== undefined) message.done(this.failure);
    else if (outbox === undefined) this.#early.push(message);
    else if (envelope.bytes <= this.#eagerLimit) outbox.messages.push(message);
    else outbox.messages.push({ envelope, offer: this.#offers.add(message) });
  }

  #dispatch(buffer: Vbuf): string | undefined {
    const frame = this.#frame;
    const { inbox } = this.#settings;
    switch (frame.kind) {
      case EAGER:
        if (frame.bytes > this.#eagerLimit) return 'a message above the eager limit';
        inbox.receiveEager(frame, buffer.address, HEADER_BYTES);
        return undefined;
      case OFFER: {
        const offer = this.#pulls.toOffer(frame);
        if (offer === undefined) return 'two offers with one id';
        inbox.receiveOffer(offer);
        return undefined;
      }
      case CREDIT:
        return undefined;
      case WANT:
      case FINISH:
        return this.#offers.receive(frame);
      default:
        return this.#pulls.receive(frame);
    }
  }

  #break(thrown: unknown): void {
    this.fail(brokenError(this.peer, toRdmaError(thrown).message));
  }
}
