import { parseDuration } from './duration.js';

/** Longer than a stop of 5 s, and short enough that a rank which first hears of it as a suspicion knows within 10 s. */
export const DEFAULT_FAILURE_TIMEOUT_MS = 6000;
/** A suspicion alone takes 1.5 s. */
const MIN_MS = 2000;

/** The silence that means death, if the site has set one. */
export function failureTimeoutOf({ PREREG_FAILURE_TIMEOUT: text }: NodeJS.ProcessEnv): number | undefined {
  return text ? parseDuration('PREREG_FAILURE_TIMEOUT', text, MIN_MS) : undefined;
}
