// A rank's part in `prereg run --stall-timeout`. It tells the launcher whether it has done anything, and what it waits for.
import { Timer } from '../../base/event-loop.js';
import type { Runtime } from '../core/runtime.js';
import type { Launcher } from '../pmi/launcher.js';

const TICK_MS = 250;

/** `onStall` is called once the launcher has found that the whole job stands still. The result stops it. */
export function reportProgress(runtime: Runtime, launcher: Launcher, onStall: () => void): () => void {
  let reported = -1;
  let isAsking = false;
  const timer = new Timer(() => {
    timer.start(TICK_MS);
    if (isAsking) return;
    const { activity, calls, engine } = runtime;
    const hasMoved = activity !== reported;
    reported = activity;
    isAsking = true;
    launcher.reportProgress?.(hasMoved, engine.calls.length > 0 ? calls.summary() : '', (hasStalled) => {
      isAsking = false;
      if (hasStalled) onStall();
    });
  }, 'background').start(TICK_MS);
  return () => timer.stop();
}
