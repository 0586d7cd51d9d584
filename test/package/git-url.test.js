import { pathToFileURL } from 'node:url';
import { onTestFinished, test } from 'vitest';
import { ROOT } from '../support/process.js';
import { Project } from './project.js';

// npm clones the last commit, installs its development tools and compiles it.
test('an installation from a git URL works', () => {
  const project = new Project();
  onTestFinished(() => project.remove());
  project.npm(['install', `git+${pathToFileURL(ROOT)}`]);
  project.expectCommandsToWork();
});
