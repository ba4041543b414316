/**
 * A volume in the shape of `node:fs`: callbacks, calls that block, descriptors and streams. This entry point runs wherever JavaScript runs.
 * @packageDocumentation
 */

export { toNodeFs } from '../api/node-fs/local.js';
export type { NodeFs } from '../api/node-fs/types.js';
export { createMemoryVolume, type MemoryVolumeOptions } from './memory-volume.js';
export { mkfsSync, mountSync } from './volumes.js';
