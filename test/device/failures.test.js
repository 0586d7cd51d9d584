import { test } from 'vitest';
import { expectSurvivors } from '../support/failures.js';

test.each(['death', 'deserted', 'slow', 'deadline', 'midway'])('over verbs: %s', (name) =>
  expectSurvivors(name, { env: { PREREG_TRANSPORT: 'verbs' }, timeout: 150_000 }),
);
