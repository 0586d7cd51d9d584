import { native } from '../../base/errors.js';
import type { Adapter } from '../../verbs/adapter.js';
import type { LinkSettings } from '../link.js';
import { VerbsLink } from './verbs-link.js';

export { pinnedBytes } from './footprint.js';
export type { VerbsLink };

export function createVerbsLink(adapter: Adapter, settings: LinkSettings): VerbsLink {
  return native(() => new VerbsLink(adapter, settings));
}
