// Several ranks in one process. It does not need vitest, so child processes use it too.

import { RdmaError } from '../../dist/base/errors.js';
import { createPool, openDevice } from '../../dist/index.js';
import { Span } from '../../dist/memory/span.js';
import { Engine } from '../../dist/mpi/engine.js';
import { Receive } from '../../dist/mpi/receive.js';
import { createVerbsLink } from '../../dist/mpi/verbs-link/index.js';
import { Device } from '../../dist/verbs/device.js';

class Into extends Receive {
  constructor(peer, tag, span, resolve, reject) {
    super(peer, 0, tag);
    Object.assign(this, { span, resolve, fail: reject });
  }

  accept({ bytes }) {
    if (bytes > this.span.bytes) throw new RdmaError('ERR_TRUNCATED', 'too large');
    return this.span;
  }

  complete({ tag, bytes, signature, count }) {
    this.resolve({ tag, bytes, signature, count });
  }
}

/** One rank with a device of its own. It enters its card in `cards`, and finds the others' there. */
export function openRank(rank, size, cards, { eagerLimit, timeoutMs = 30_000, prepare } = {}) {
  const device = openDevice();
  const adapter = Device.contextOf(device);
  prepare?.(adapter);
  const engine = new Engine(rank, size);
  const cardOf = async (peer) => cards[peer];
  const link = createVerbsLink(adapter, { rank, size, inbox: engine, eagerLimit, timeoutMs, cardOf });
  engine.attach([link], () => link);
  cards[rank] = link.card;
  return {
    device,
    engine,
    link,
    pool: (options) => createPool({ device, size: '1MiB', remoteAccess: 'read', ...options }),
    send: (peer, view, tag = 0, more = {}) =>
      new Promise((resolve, reject) => {
        const span = Span.of('buffer', view);
        const envelope = { peer, context: 0, tag, bytes: span.bytes, signature: 0, count: 0, ...more };
        if (engine.trySend(envelope, span.base, span.offset)) resolve();
        else engine.send(envelope, span, (error) => (error === undefined ? resolve() : reject(error)));
      }),
    recv: (peer, view, tag = 0) =>
      new Promise((resolve, reject) => engine.receive(new Into(peer, tag, Span.of('buffer', view), resolve, reject))),
    close: () => device.close(),
  };
}

/** `options` is for all ranks, or a function of the rank. */
export function openRanks(size, options = {}) {
  const cards = [];
  const optionsOf = typeof options === 'function' ? options : () => options;
  return Array.from({ length: size }, (_, rank) => openRank(rank, size, cards, optionsOf(rank)));
}
