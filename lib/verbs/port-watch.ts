import { RdmaError, toRdmaError } from '../base/errors.js';
import { Timer } from '../base/event-loop.js';
import { trace } from '../base/trace.js';
import type { NativeContext } from './addon.js';
import { portFault } from './events.js';
import { gidText } from './gid.js';
import type { LocalPort } from './port-choice.js';

/** Longer than a request's retries last, so it ends only waits that nothing else would, such as a receive's. */
const GRACE_MS = 8000;

/** Tells an outage of the port that lasts from one that passes. */
export class PortWatch {
  readonly #context: NativeContext;
  readonly #local: LocalPort;
  readonly #onLost: (error: RdmaError) => void;
  readonly #timer = new Timer(() => this.#expire(), 'background');

  /** `onLost` is called after each period of grace, for as long as the outage lasts. */
  constructor(context: NativeContext, local: LocalPort, onLost: (error: RdmaError) => void) {
    this.#context = context;
    this.#local = local;
    this.#onLost = onLost;
  }

  /** Looks at the port, and returns what is wrong with it. */
  check(): string | undefined {
    const fault = this.#fault();
    trace('%s port %d %s', this.#local.name, this.#local.port, fault ?? 'is usable');
    if (fault === undefined) this.stop();
    else if (!this.#timer.isRunning) this.#timer.start(GRACE_MS);
    return fault;
  }

  stop(): void {
    this.#timer.stop();
  }

  #fault(): string | undefined {
    const { port, gidIndex } = this.#local;
    try {
      const entry = this.#context.queryGid(port, gidIndex);
      return portFault(this.#local, this.#context.queryPort(port), entry && gidText(entry.raw));
    } catch (thrown) {
      return `cannot be queried (${toRdmaError(thrown).message})`;
    }
  }

  #expire(): void {
    const fault = this.check();
    if (fault === undefined) return;
    const { name, port } = this.#local;
    this.#onLost(
      new RdmaError(
        'ERR_PEER_UNREACHABLE',
        `Our own port, ${name} port ${port}, ${fault}, and has not recovered in ${GRACE_MS / 1000} s. Check it with ` +
          '`prereg doctor`, then open the device again and connect a new queue pair at both ends.',
      ),
    );
  }
}
