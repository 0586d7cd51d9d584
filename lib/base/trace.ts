import { type DebugLogger, debuglog } from 'node:util';

/** Prints to standard error under `NODE_DEBUG=prereg`. It is for choices and connections, never for each message. */
export const trace: DebugLogger = debuglog('prereg');
