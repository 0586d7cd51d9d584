import { type Base, core } from './core-addon.js';

/** Returns false, and copies nothing, if a view has shrunk or is detached. */
export function copyBytes(
  target: Base,
  targetOffset: number,
  source: Base,
  sourceOffset: number,
  bytes: number,
): boolean {
  const addon = core();
  // Each argument costs the addon a call to read, and a number that is no small integer costs an allocation too.
  const { copyOperands } = addon;
  copyOperands[0] = typeof target === 'number' ? target + targetOffset : targetOffset;
  copyOperands[1] = typeof source === 'number' ? source + sourceOffset : sourceOffset;
  copyOperands[2] = bytes;
  if (typeof target === 'number') {
    if (typeof source === 'number') addon.copyBetweenAddresses();
    else addon.copyFromView(source);
  } else if (typeof source === 'number') addon.copyToView(target);
  else addon.copyBetweenViews(target, source);
  return copyOperands[2] === bytes;
}

/** Between two addresses that the caller knows to be valid. */
export function copyAt(target: number, source: number, bytes: number): void {
  const addon = core();
  const { copyOperands } = addon;
  copyOperands[0] = target;
  copyOperands[1] = source;
  copyOperands[2] = bytes;
  addon.copyBetweenAddresses();
}
