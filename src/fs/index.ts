/**
 * A volume in the shape of `node:fs`, with calls that block. This entry point runs wherever JavaScript runs.
 * @packageDocumentation
 */

export { type Blocking, type BlockingCalls, type NodeFs, toNodeFs } from './node-fs.js';
export { mkfsSync, mountSync } from './volumes.js';
