import { PointToPoint } from './point-to-point.js';

/** A group of ranks that exchange messages. */
export class Communicator extends PointToPoint {
  close(): void {
    this.closed = true;
  }
}
