import { native } from '../../base/errors.js';
import type { DeviceContext } from '../../verbs/device-context.js';
import type { LinkSettings } from '../link.js';
import { VerbsLink } from './verbs-link.js';

export { pinnedBytes } from './footprint.js';
export type { VerbsLink };

export function createVerbsLink(adapter: DeviceContext, settings: LinkSettings): VerbsLink {
  return native(() => new VerbsLink(adapter, settings));
}
