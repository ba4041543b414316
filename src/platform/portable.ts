// What `#platform` is outside Node. `node.ts` exports the same names.
export * from './portable/host.js';
export * from './portable/codecs.js';
export * from './portable/workers.js';
export * from './portable/files.js';
export * from './portable/events.js';
export * from './portable/lifeline.js';
