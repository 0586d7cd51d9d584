// The host's own answers to what port-ranking.ts asks.
import { randomBytes } from 'node:crypto';
import { networkInterfaces } from 'node:os';
import { core } from '../base/core-addon.js';
import { toRdmaError } from '../base/errors.js';
import { distanceToNode } from '../base/processors.js';
import { parseSubnet } from '../base/subnet.js';
import { trace } from '../base/trace.js';
import { type NativeDatagramPort, verbs } from './addon.js';
import { routeTo, routeToSelf } from './addressing.js';
import { isLinkLocal, type LocalPort, portName } from './port-choice.js';
import type { Locality } from './port-ranking.js';

const ATTEMPTS = 4;
const WAIT_MS = 50;
/** native/verbs/datagram_port.cc passes on a datagram of this size that has its token, and a kind above 1. */
const DATAGRAM_BYTES = 44;
const KIND_AT = 20;

function sharesSubnet(gid: string, other: string): boolean {
  // Every link has these same addresses.
  if (isLinkLocal(gid)) return false;
  const address = gid.replace(/^::ffff:(?=\d+\.)/, '');
  const cidr = Object.values(networkInterfaces())
    .flat()
    .find((each) => each?.address === address)?.cidr;
  return typeof cidr === 'string' && parseSubnet("an interface's subnet", cidr).has(other);
}

function reaches(from: LocalPort, to: LocalPort): boolean {
  const token = randomBytes(8);
  const opened: { close(): void }[] = [];
  const open = (local: LocalPort): NativeDatagramPort => {
    const context = new (verbs().Context)(local.name);
    opened.push(context);
    const shape = {
      route: routeToSelf(local),
      pkeyIndex: local.pkeyIndex,
      token,
      rank: 0,
      size: 1,
      receives: ATTEMPTS,
    };
    const port = new (verbs().DatagramPort)(context, shape);
    opened.push(port);
    return port;
  };
  try {
    const [sender, receiver] = [open(from), open(to)];
    const datagram = Buffer.concat([token], DATAGRAM_BYTES).fill(0xff, KIND_AT, KIND_AT + 1);
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      sender.send(routeTo(from, to), receiver.number, datagram);
      core().pollDescriptors(Int32Array.of(receiver.fd), WAIT_MS);
      if (receiver.take() !== undefined) return true;
    }
    trace('%s does not reach %s', portName(from), portName(to));
  } catch (thrown) {
    trace('%s does not reach %s: %s', portName(from), portName(to), toRdmaError(thrown).message);
  } finally {
    for (const each of opened) each.close();
  }
  return false;
}

export function localityOf(localRank: number): Locality {
  return { localRank, distanceTo: distanceToNode, sharesSubnet, reaches };
}
