// The sender's half of a rendezvous.
import type { RdmaError } from '../../base/errors.js';
import type { Mr } from '../../verbs/mr.js';
import type { MrRef } from '../../verbs/registrar.js';
import type { Allowance } from './allowance.js';
import { type Body, FINISH, type Frame, NO_WINDOW, WINDOW, WITHDRAW, type Window } from './frames.js';
import type { Control, Message } from './outbox.js';

interface Offered {
  readonly message: Message;
  /** Where the open window begins, or else the next one. */
  start: number;
  lease: MrRef | undefined;
  allowance: Allowance;
  claiming: boolean;
}

function windowOf(lease: MrRef | undefined): Window {
  if (lease === undefined) return NO_WINDOW;
  return { rkey: (lease.key as Mr).rkey, address: lease.address, windowBytes: lease.bytes };
}

/** The large messages that one peer has yet to read. */
export class Offers {
  readonly #open = new Map<number, Offered>();
  readonly #unmatched: Allowance;
  readonly #matched: Allowance;
  readonly #tell: (control: Control) => void;
  #nextId = 0;

  constructor(unmatched: Allowance, matched: Allowance, tell: (control: Control) => void) {
    this.#unmatched = unmatched;
    this.#matched = matched;
    this.#tell = tell;
  }

  /** Exposes the whole message if that is cheap. If not, the receiver will ask for windows once it has matched. */
  add(message: Message): Body {
    while (this.#open.has(this.#nextId)) this.#nextId = (this.#nextId + 1) >>> 0;
    const id = this.#nextId;
    this.#nextId = (id + 1) >>> 0;
    const offered: Offered = { message, start: 0, lease: undefined, allowance: this.#unmatched, claiming: false };
    this.#open.set(id, offered);
    offered.lease = this.#unmatched.tryLease(message.span, false);
    return { id, bytes: message.span.bytes, ...windowOf(offered.lease) };
  }

  /** Handles a WANT or a FINISH. Returns what is wrong with it, if anything is. */
  receive({ kind, id, bytes }: Frame): string | undefined {
    const offered = this.#open.get(id);
    if (offered === undefined || offered.claiming) return 'an answer to no offer';
    const { message, start, lease, allowance } = offered;
    const end = start + (lease?.bytes ?? 0);
    const fits = kind === FINISH ? bytes >= start && bytes <= end : bytes === end && end < message.span.bytes;
    if (!fits) return 'an answer outside the window';

    offered.lease = undefined;
    offered.start = bytes;
    if (lease !== undefined) allowance.release(lease, bytes - start);
    if (kind === FINISH) this.#end(id);
    else this.#expose(id, offered);
    allowance.serve();
    return undefined;
  }

  uses(key: Mr): boolean {
    return [...this.#open.values()].some(({ lease }) => lease?.key === key);
  }

  /** Only once the queue pair is destroyed. */
  abandon(error: RdmaError): void {
    const all = [...this.#open.values()];
    this.#open.clear();
    for (const { lease, allowance } of all) if (lease !== undefined) allowance.release(lease, 0);
    for (const { message } of all) message.done(error);
  }

  #expose(id: number, offered: Offered): void {
    const { span } = offered.message;
    offered.claiming = true;
    offered.allowance = this.#matched;
    this.#matched.claim({
      span: span.slice(offered.start, span.bytes - offered.start),
      byPointer: false,
      isVoid: () => !this.#open.has(id),
      grant: (lease) => {
        offered.claiming = false;
        offered.lease = lease;
        this.#tell({ kind: WINDOW, id, bytes: offered.start, ...windowOf(lease) });
      },
      refuse: (error) => {
        this.#tell({ kind: WITHDRAW, id, bytes: offered.start, ...NO_WINDOW });
        this.#end(id, error);
      },
    });
  }

  #end(id: number, error?: RdmaError): void {
    const offered = this.#open.get(id);
    this.#open.delete(id);
    offered?.message.done(error);
  }
}
