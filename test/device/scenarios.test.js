import { test } from 'vitest';
import { expectScenarios } from '../support/scenario-jobs.js';

// Starting a job takes seconds here, so each runs several scenarios: those in which the transport has a part.
test.each([
  [
    'blocking-scenarios.js',
    [
      "a rank's first call may block: a large send and recv",
      'every blocking call gives its result, and matches the awaited form on another rank',
      "a blocking call moves its rank's awaited calls on, and runs none of the program's callbacks",
      'a long blocking wait sleeps',
      'a blocking call times out as the awaited form does',
      'a loop of blocking calls that never wait sees a death',
    ],
  ],
  [
    'stall-scenarios.js',
    [
      'computing past the timeout of a recv keeps the link',
      'computing past the timeout of a window access keeps the link',
      'a queued send that has timed out delivers its original bytes',
      'an unmatched send that has timed out delivers its original bytes',
      'a matched send that has timed out delivers its original bytes',
      'a collective that times out keeps the link to a peer that holds our messages back',
      'a peer that ignores an overdue recv cannot write later',
    ],
  ],
  [
    'waiting-scenarios.js',
    [
      'messages go on while the timers are mocked, and afterwards',
      "a timeout's message lists only the user's operations",
    ],
  ],
])('over verbs: %s', (file, names) => expectScenarios(file, names, { timeout: 150_000 }));
