// Several ranks in one process, each an engine over the verbs transport. It does not need vitest, so child processes use
// it too.

import { RdmaError } from '../../dist/base/errors.js';
import { block } from '../../dist/base/progress.js';
import { createPool, openDevice } from '../../dist/index.js';
import { Span } from '../../dist/memory/span.js';
import { Engine } from '../../dist/mpi/core/engine.js';
import { Kind, Request } from '../../dist/mpi/core/request.js';
import { VerbsTransport } from '../../dist/mpi/transport/verbs/transport.js';
import { Device } from '../../dist/verbs/device.js';

function requestOn(view, kind, peer, tag = 0) {
  const request = Request.create(kind, peer, 0, tag);
  request.hold(Span.of('buffer', view));
  return request;
}

function sendOf(peer, view, tag = 0, count = 0) {
  return Request.send(peer, 0, tag, Span.of('buffer', view), 0, count);
}

/** One rank with a device of its own. It enters its card in `cards`, and finds the others' there. */
export function openRank(
  rank,
  size,
  cards,
  { eagerLimit, timeoutMs = 30_000, prepare, fetchCard, attachesLater } = {},
) {
  const device = openDevice();
  const context = Device.contextOf(device);
  prepare?.(context);
  const engine = new Engine(rank, size);
  fetchCard ??= (peer, done) => done(cards[peer]);
  const transport = new VerbsTransport(context, { rank, size, callbacks: engine, eagerLimit, timeoutMs, fetchCard });
  const attach = () => {
    engine.attach([transport], () => transport);
    transport.listen();
  };
  if (!attachesLater) attach();
  cards[rank] = transport.card;

  const startSend = (send) => engine.send(send);
  const startReceive = (receive) => engine.receive(engine.contexts.get(0), receive);

  const call = (request, start) =>
    new Promise((resolve, reject) => {
      engine.calls.push(request.callNode);
      request.parent = {
        onChildDone({ callNode, error, tag, bytes, signature, count }) {
          engine.calls.remove(callNode);
          engine.wake();
          if (error === undefined) resolve({ tag, bytes, signature, count });
          else reject(error);
        },
      };
      start(request);
      engine.wake();
    });

  function callSync(request, start) {
    start(request);
    block(engine, request);
    if (request.error !== undefined) throw request.error;
  }

  return {
    device,
    engine,
    transport,
    pool: (options) => createPool({ device, size: '1MiB', remoteAccess: 'read', ...options }),
    async send(peer, view, tag = 0, { count = 0 } = {}) {
      if (engine.trySend(peer, 0, tag, Span.of('buffer', view), 0, count)) return;
      await call(sendOf(peer, view, tag, count), startSend);
    },
    recv: (peer, view, tag) => call(requestOn(view, Kind.Receive, peer, tag), startReceive),
    sendSync: (peer, view) => callSync(sendOf(peer, view), startSend),
    recvSync: (peer, view) => callSync(requestOn(view, Kind.Receive, peer), startReceive),

    /** `cancel` rejects `done`, and returns the promise of the copy that goes on in its place. */
    sendRevocable(peer, view) {
      const request = Object.assign(sendOf(peer, view), { revocable: true });
      const done = call(request, startSend);
      function cancel() {
        const copy = Request.send(peer, 0, 0, request.span.clone(), 0, 0);
        const copySent = call(copy, () => engine.endpointOf(peer).replace(request, copy));
        done.catch(() => {});
        request.complete(new RdmaError('ERR_ABORTED', 'The send was cancelled.'));
        return copySent;
      }
      return { request, done, cancel };
    },

    connect: (peer) =>
      call(Request.create(Kind.Wait, peer, 0, 0), (wait) => engine.track(wait) && transport.rma.connect(wait)),
    post: (peer, view, operation) =>
      call(requestOn(view, Kind.Rma, peer), (rma) => engine.track(rma) && transport.rma.post(rma, operation)),
    attach,
    close: () => device.close(),
  };
}

/** `options` is for all ranks, or a function of the rank. */
export function openRanks(size, options = {}) {
  const cards = [];
  const optionsOf = typeof options === 'function' ? options : () => options;
  return Array.from({ length: size }, (_, rank) => openRank(rank, size, cards, optionsOf(rank)));
}
