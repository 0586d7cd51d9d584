/// <reference types="node" preserve="true" />
export { bootLwk, type LwkOptions } from './boot.js';
export type { OpenFlags } from './files.js';
export type { FileOptions, Lwk, LwkStats, PhysicalRegion } from './lwk.js';
export type { OffloadCounters } from './offloader.js';
