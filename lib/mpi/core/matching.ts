// MPI's matching: a message takes the earliest receive that fits, and a receive the earliest message.
//
// Most programs match at or near the front of a queue, so the first few entries are simply compared. Only a search that
// goes further hashes the queue, each entry once, which keeps matching constant in time however much waits.
import type { RdmaError } from '../../base/errors.js';
import { List } from '../../base/list.js';
import { ANY } from './envelope.js';
import type { Group } from './group.js';
import { type Request, RequestNode, State } from './request.js';

const MAX_COMPARED = 8;

function keyOf(peer: number, tag: number): number {
  return (tag + 1) * 2 ** 21 + peer + 1;
}

/** The keys of the four patterns that fit a message. */
function keysOf(peer: number, tag: number): number[] {
  return [keyOf(peer, tag), keyOf(peer, ANY), keyOf(ANY, tag), keyOf(ANY, ANY)];
}

/** The posted receives of a context, or its unexpected messages. Only one side of a match has wildcards. */
export class MatchQueue {
  length = 0;
  readonly #all = new List<Request>();
  readonly #holdsReceives: boolean;
  /** A receive is under its own pattern, and a message under all four that fit it. */
  readonly #hashed = new Map<number, List<RequestNode>>();
  /** The entries before it are hashed. */
  #firstUnhashed: Request | undefined = undefined;
  #orders = 0;

  constructor(holds: 'receives' | 'messages') {
    this.#holdsReceives = holds === 'receives';
  }

  get first(): Request | undefined {
    return this.#all.peek();
  }

  push(request: Request): void {
    request.state = State.Matching;
    this.#all.push(request);
    this.length++;
    this.#firstUnhashed ??= request;
  }

  remove(request: Request): void {
    if (request === this.#firstUnhashed) this.#firstUnhashed = request.next;
    if (request.hashed !== undefined) this.#unhash(request, request.hashed);
    this.#all.remove(request);
    this.length--;
    request.state = State.New;
  }

  /** The earliest entry that fits. */
  find(peer: number, tag: number): Request | undefined {
    let entry = this.#all.peek();
    for (let compared = 0; entry !== undefined; entry = entry.next) {
      if (
        (entry.peer === peer || entry.peer === ANY || peer === ANY) &&
        (entry.tag === tag || entry.tag === ANY || tag === ANY)
      ) {
        return entry;
      }
      if (++compared === MAX_COMPARED) return this.#findHashed(peer, tag);
    }
    return undefined;
  }

  /** The first `most`, in order. */
  toArray(most?: number): Request[] {
    return this.#all.toArray(most);
  }

  #findHashed(peer: number, tag: number): Request | undefined {
    for (let entry = this.#firstUnhashed; entry !== undefined; entry = entry.next) this.#hash(entry);
    this.#firstUnhashed = undefined;
    let earliest: Request | undefined;
    for (const key of this.#holdsReceives ? keysOf(peer, tag) : [keyOf(peer, tag)]) {
      const entry = this.#hashed.get(key)?.peek()?.request;
      if (entry !== undefined && (earliest === undefined || entry.order < earliest.order)) earliest = entry;
    }
    return earliest;
  }

  #hash(entry: Request): void {
    const { peer, tag } = entry;
    if (this.#hashed.size === 0) this.#orders = 0;
    entry.order = this.#orders++;
    entry.hashed = (this.#holdsReceives ? [keyOf(peer, tag)] : keysOf(peer, tag)).map((key) => {
      const node = new RequestNode(entry, key);
      const list = this.#hashed.get(key) ?? new List<RequestNode>();
      list.push(node);
      if (list.length === 1) this.#hashed.set(key, list);
      return node;
    });
  }

  #unhash(entry: Request, nodes: readonly RequestNode[]): void {
    for (const node of nodes) {
      const list = this.#hashed.get(node.key) as List<RequestNode>;
      list.remove(node);
      if (list.length === 0) this.#hashed.delete(node.key);
    }
    entry.hashed = undefined;
  }
}

/** The messages of one communicator at this rank: those between two ranks, or else those of its collectives. */
export class Context {
  readonly posted = new MatchQueue('receives');
  readonly unexpected = new MatchQueue('messages');
  /** Missing while the communicator is being made. */
  group: Group | undefined = undefined;
  /** Why no call may begin in it. */
  closure: RdmaError | undefined = undefined;
  /** Its communicator serves a window, so its messages are not the user's. */
  isInternal = false;
  /** Which tags nobody will receive. */
  isUnwanted: ((tag: number) => boolean) | undefined = undefined;
  /** The dead ranks for which a receive from any rank has been rejected. */
  readonly acknowledgedFailures = new Set<number>();

  constructor(readonly id: number) {}
}
