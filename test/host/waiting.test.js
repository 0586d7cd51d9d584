import { test } from 'vitest';
import { expectScenarios } from '../support/scenario-jobs.js';
import { SCENARIOS } from '../support/waiting-scenarios.js';

test.concurrent.each(Object.keys(SCENARIOS))('%s', (name) => expectScenarios('waiting-scenarios.js', [name]));
