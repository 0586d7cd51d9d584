// This guest's end of the wire between two.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { IN_GUEST } from './common.js';

assert(IN_GUEST, 'this changes the network, so it runs only in a guest');
execFileSync('modprobe', ['sch_netem']);

/** The arguments of `tc` that put this queueing discipline on it. */
export const queueing = (words) => `qdisc replace dev roce0 root ${words} limit 100000`;

export function setQueue(words) {
  execFileSync('tc', queueing(words).split(' '));
}

/** The next job needs the wire, however this one ends. */
export function mendAtExit() {
  process.on('exit', () => setQueue('pfifo'));
}
