import { test } from 'vitest';
import { expectScenarios } from '../support/scenario-jobs.js';
import { SCENARIOS } from '../support/stall-scenarios.js';

test.concurrent.each(Object.keys(SCENARIOS))('%s', (name) => expectScenarios('stall-scenarios.js', [name]));
