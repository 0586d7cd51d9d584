import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { RdmaError, toRdmaError } from '../base/errors.js';
import { formatSize } from '../base/size.js';

const { ENOENT, ENODEV, ENXIO, EACCES, EPERM, EPROTO, ENOTTY, EDQUOT, ENOSPC, ENOMEM } = constants.errno;

export const MODULE_DEVICE = '/dev/prereg';
export const MODULE_PARAMETERS = '/sys/module/prereg/parameters';
export const INSTALL_MODULE = 'Install it with DKMS as docs/module.md says, then run `sudo modprobe prereg`.';
export const JOIN_GROUP = 'Install the udev rule in kmod/, run `sudo usermod -aG rdma $USER`, and log in again.';

function capRemedy(parameter: string): string {
  const file = `${MODULE_PARAMETERS}/${parameter}`;
  let now = '';
  try {
    now = `, which is ${readFileSync(file, 'latin1').trim()}`;
  } catch {
    // A container may hide /sys/module.
  }
  return `Ask for less, close other LWKs, or have root raise ${file}${now}.`;
}

/** The error to report when reserving a partition has thrown. */
export function explainPartition(bytes: number, thrown: unknown): RdmaError {
  const error = toRdmaError(thrown);
  const { errno, verb } = error;
  const explain = (code: RdmaError['code'], message: string): RdmaError =>
    new RdmaError(code, message, { errno, verb });
  const partition = `A partition of ${formatSize(bytes)}`;
  switch (errno) {
    case ENOENT:
    case ENODEV:
    case ENXIO:
      return explain(
        'ERR_NO_MODULE',
        `bootLwk needs the kernel module prereg, and ${MODULE_DEVICE} is not there. ${INSTALL_MODULE} ` +
          'createPool needs no module.',
      );
    case EACCES:
    case EPERM:
      return explain('ERR_NO_MODULE', `This user may not open ${MODULE_DEVICE}. ${JOIN_GROUP}`);
    case EPROTO:
    case ENOTTY:
      return explain('ERR_NO_MODULE', `The loaded module prereg is of another version. ${INSTALL_MODULE}`);
    case EDQUOT:
      return explain(
        'ERR_TOO_LARGE',
        `${partition} is past the module's cap for a user. ${capRemedy('user_limit_mb')}`,
      );
    case ENOSPC:
      return explain('ERR_TOO_LARGE', `${partition} is past the module's total cap. ${capRemedy('total_limit_mb')}`);
    case ENOMEM:
      return explain(
        'ERR_TOO_LARGE',
        `${partition} is more than this host or cgroup has free. Ask for less, or raise the cgroup's memory.max.`,
      );
    default:
      return error;
  }
}
