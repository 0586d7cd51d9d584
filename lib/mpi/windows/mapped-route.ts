import type { RdmaError } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import type { Done } from '../link.js';
import type { Visit } from '../shm-link/openings.js';
import { pace } from './pace.js';
import { closedThereError, perform, type Recall, type Route, type Step } from './route.js';

type Performer = (step: Step) => RdmaError | undefined;

/** To an array that this process has mapped: its own, or a neighbour's. */
export class MappedRoute implements Route {
  constructor(readonly performer: Performer) {}

  static through(visit: Visit): MappedRoute {
    const { neighbour, addresses } = visit;
    return new MappedRoute((step) => {
      const error = visit.enter() ? perform(step, addresses[0]) : (neighbour.error ?? closedThereError(neighbour.rank));
      visit.leave();
      return error;
    });
  }

  stepBytes(): number {
    return MiB;
  }

  start(step: Step, done: Done): Recall {
    let recalled: RdmaError | undefined;
    pace(() => done(recalled ?? this.performer(step)));
    return (reason) => {
      recalled = reason;
      return true;
    };
  }
}
