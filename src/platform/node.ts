// What `#platform` is on Node. `portable.ts` exports the same names for every other host.
export * from './node/host.js';
export * from './node/codecs.js';
export * from './node/crc32c-fold.js';
export * from './node/workers.js';
export * from './node/files.js';
export { EventEmitter } from 'node:events';
export * from './node/lifeline.js';
