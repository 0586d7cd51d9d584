// The messages of the calls that all members of a communicator make, and that go on when some have died: shrink and map.
//
// A death revokes a communicator's collectives, so these calls use active messages. Those of each kind are numbered in their
// order. A message that comes before its call waits for it. One that no call will ever take is answered with GONE, so that its
// sender does not wait for a rank which has closed.
import { RdmaError } from '../../base/errors.js';
import { GiB } from '../../base/size.js';
import { type ActiveMessage, Handler } from './active-messages.js';
import type { Endpoint } from './endpoint.js';
import type { Engine } from './engine.js';
import { protocolError } from './envelope.js';
import type { Group } from './group.js';
import { endWait } from './request.js';

export const MAX_PAYLOAD: number = GiB;

export const enum CallKind {
  Shrink,
  Map,
  Kinds,
}

/** A call has the types below this for its own messages. */
const GONE = 7;
const TYPES = 8;

/** Its methods never throw. Ranks are those of the communicator. */
export interface Participant {
  /** A string that it returns is what is wrong with the message. */
  onMessage(from: number, type: number, payload: Buffer): unknown;
  /** That member has died, or takes no more part in this call. It is called once for each. */
  onGone(member: number, error: RdmaError): void;
  /** The communicator or the world has closed. */
  onClose(reason: RdmaError): void;
}

/** One call's messages. */
export class ResilientCall {
  readonly gone = new Map<number, RdmaError>();
  participant: Participant | undefined = undefined;
  readonly #awaited = new Set<Endpoint>();

  constructor(
    readonly engine: Engine,
    readonly group: Group,
    readonly key: number,
    /** Once it is called, further messages are answered with GONE. */
    readonly forget: () => void,
  ) {}

  send(to: number, type: number, payload?: Buffer): void {
    const { engine, group, key } = this;
    engine.sendActive(group.worldRankOf(to), Handler.Resilient, group.contextOf(to), key * TYPES + type, payload);
  }

  /** Tells a member that this rank takes no more part. */
  leave(to: number): void {
    const { engine, group, key } = this;
    engine.sendActive(group.worldRankOf(to), Handler.Resilient, group.contextOf(group.rank), key * TYPES + GONE);
  }

  /** From now on the failure detector and flow control see that we wait for these members, and for no others. */
  waitFor(members: Iterable<number>): void {
    for (const endpoint of this.#awaited) endWait(endpoint);
    this.#awaited.clear();
    for (const member of members) this.#awaited.add(this.engine.endpointOf(this.group.worldRankOf(member)));
    for (const endpoint of this.#awaited) {
      endpoint.waits++;
      this.engine.flowControl.onWait(endpoint);
    }
  }

  lose(member: number, error: RdmaError): void {
    if (member < 0 || member === this.group.rank || this.gone.has(member)) return;
    this.gone.set(member, error);
    this.participant?.onGone(member, error);
  }
}

/** Those of one communicator. */
interface Calls {
  /** By kind. */
  readonly begun: number[];
  readonly byKey: Map<number, ResilientCall>;
  early: ActiveMessage[];
}

export class ResilientCalls {
  readonly #engine: Engine;
  /** By our context for the communicator. */
  readonly #calls = new Map<number, Calls>();

  constructor(engine: Engine) {
    this.#engine = engine;
    engine.activeMessages.register(Handler.Resilient, MAX_PAYLOAD, (message) => this.#dispatch(message));
    // Behind the messages that the peer has sent before its end.
    engine.onPeerEnd.add(({ rank, error }) =>
      engine.defer(() => {
        for (const call of this.#all()) call.lose(call.group.rankOf(rank), error as RdmaError);
      }),
    );
    engine.onEnd.add((error) => this.closeAll(error));
  }

  /** Begins a communicator's next call of this kind. Its `gone` has the deaths that are known by now. */
  begin<T extends Participant>(group: Group, kind: CallKind, participantOf: (call: ResilientCall) => T): T {
    const engine = this.#engine;
    const calls = this.#callsOf(group.contextOf(group.rank));
    const key = calls.begun[kind]++ * CallKind.Kinds + kind;
    const call = new ResilientCall(engine, group, key, () => calls.byKey.delete(key));
    for (const { rank, error } of engine.ended) call.lose(group.rankOf(rank), error as RdmaError);
    calls.byKey.set(key, call);
    const participant = participantOf(call);
    call.participant = participant;
    for (const message of calls.early.splice(0)) {
      const fault = this.#dispatch(message);
      if (typeof fault === 'string') engine.failPeer(message.peer, protocolError(message.peer, fault));
    }
    return participant;
  }

  closeContext(context: number, reason: RdmaError): void {
    const calls = this.#calls.get(context);
    for (const { participant } of calls?.byKey.values() ?? []) participant?.onClose(reason);
    for (const message of calls?.early.splice(0) ?? []) this.#refuse(message);
    if (calls?.byKey.size === 0) this.#calls.delete(context);
  }

  closeAll(reason: RdmaError): void {
    for (const context of this.#calls.keys()) this.closeContext(context, reason);
  }

  #all(): ResilientCall[] {
    return [...this.#calls.values()].flatMap(({ byKey }) => [...byKey.values()]);
  }

  #callsOf(context: number): Calls {
    const calls = this.#calls.get(context) ?? { begun: [0, 0], byKey: new Map(), early: [] };
    this.#calls.set(context, calls);
    return calls;
  }

  #dispatch(message: ActiveMessage): unknown {
    const { peer, first: context, second, payload } = message;
    const [key, type] = [Math.floor(second / TYPES), second % TYPES];
    if (type === GONE) return this.#onGone(peer, context, key);
    const calls = this.#calls.get(context);
    const call = calls?.byKey.get(key);
    if (call !== undefined) {
      const from = call.group.rankOf(peer);
      return from < 0
        ? 'a message for a communicator that it is not in'
        : call.participant?.onMessage(from, type, payload);
    }
    const isOver = Math.floor(key / CallKind.Kinds) < (calls?.begun[key % CallKind.Kinds] ?? 0);
    const matching = this.#engine.contexts.get(context);
    if (isOver || matching === undefined || matching.closure !== undefined) this.#refuse(message);
    else this.#callsOf(context).early.push(message);
    return undefined;
  }

  /** We may have forgotten the sender's context, so the answer names ours. */
  #refuse({ peer, first, second }: ActiveMessage): void {
    this.#engine.sendActive(peer, Handler.Resilient, first, second - (second % TYPES) + GONE);
  }

  #onGone(peer: number, theirContext: number, key: number): void {
    for (const call of this.#all()) {
      const member = call.group.rankOf(peer);
      if (call.key !== key || member < 0 || call.group.contextOf(member) !== theirContext) continue;
      const message = `Rank ${peer} takes no part in this call: it has given it up, closed the communicator or ended its program.`;
      call.lose(member, new RdmaError('ERR_CLOSED', message, { rank: peer }));
    }
  }
}
