/**
 * A volume in the shape of `node:fs`: callbacks, calls that block, descriptors and streams. This entry point runs wherever JavaScript runs.
 * @packageDocumentation
 */

export { toNodeFs } from '../api/node-fs/local.js';
export type { NodeFs } from '../api/node-fs/types.js';
export { createMemoryVolume, type MemoryVolumeOptions } from './memory-volume.js';
export { mkfsSync, mountSync } from './volumes.js';
export { connect, type ConnectOptions } from './threads/connect.js';
export { type FileServer, serve } from './threads/serve.js';
export type { ThreadPort } from './threads/thread-port.js';
