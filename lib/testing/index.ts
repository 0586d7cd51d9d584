/// <reference types="node" preserve="true" />
export { runRanks } from './run-ranks.js';
