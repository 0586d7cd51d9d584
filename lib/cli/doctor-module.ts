// What bootLwk needs. Nothing else does, so none of these checks fails.
import { formatSize, MiB } from '../base/size.js';
import { INSTALL_MODULE, JOIN_GROUP, MODULE_DEVICE, MODULE_PARAMETERS } from '../lwk/module-errors.js';
import type { Facts } from './doctor-facts.js';
import { type Finding, finding } from './doctor-finding.js';

const SMALL_CAP_MB = 64;
const DEFAULT_MAP_COUNT = 65_530;

function unusable(summary: string, ...remedy: string[]): Finding {
  return finding('warn', `${summary} Only bootLwk needs it.`, remedy);
}

export function checkModule({ module: { installed, loaded, openError } }: Facts): Finding {
  if (openError === undefined) return finding('ok', `The module prereg is loaded, and ${MODULE_DEVICE} opens.`);
  const passIn = `In a container, pass the device in: \`--device ${MODULE_DEVICE}\` for Docker.`;
  if (openError === 'EACCES' || openError === 'EPERM') {
    return unusable(`This user may not open ${MODULE_DEVICE}.`, JOIN_GROUP, passIn);
  }
  if (loaded) {
    const reload = 'Elsewhere, load it again: `sudo rmmod prereg && sudo modprobe prereg`.';
    return unusable(`The module prereg is loaded, but ${MODULE_DEVICE} does not open (${openError}).`, passIn, reload);
  }
  if (installed) return unusable('The module prereg is installed, but not loaded.', 'Run `sudo modprobe prereg`.');
  return unusable('The module prereg is not installed for this kernel.', INSTALL_MODULE);
}

export function checkModuleCaps({ module: { capsMb } }: Facts): Finding {
  if (capsMb === undefined) return finding('skip', 'The caps show once the module is loaded.');
  const [user, total] = [capsMb.user_limit_mb, capsMb.total_limit_mb].map((mb) => formatSize(mb * MiB));
  const summary = `LWK partitions may take ${user} for each user, and ${total} in total.`;
  const remedy = Object.entries(capsMb)
    .filter(([, mb]) => mb < SMALL_CAP_MB)
    .map(([name]) => `To allow 1 GiB: \`echo 1024 | sudo tee ${MODULE_PARAMETERS}/${name}\`.`);
  return finding(remedy.length > 0 ? 'warn' : 'ok', summary, remedy);
}

export function checkMapCount({ maxMapCount }: Facts): Finding {
  if (maxMapCount === undefined) return finding('skip', 'vm.max_map_count cannot be read.');
  const summary = `vm.max_map_count is ${maxMapCount}; each allocation of an LWK takes up to two mappings.`;
  if (maxMapCount >= DEFAULT_MAP_COUNT) return finding('ok', summary);
  return finding('warn', summary, [`Restore Linux's default: \`sudo sysctl vm.max_map_count=${DEFAULT_MAP_COUNT}\`.`]);
}
