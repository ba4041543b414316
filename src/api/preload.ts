import { preloadEngine } from '../mount/preload.js';
import { statistics } from './admin/stats.js';
import * as volumeStats from './admin/volume-stats.js';
import * as copyTree from './calls/copy-tree.js';
import { treeCopying } from './calls/cp.js';

/** Hands over all the code that is otherwise loaded on demand, so that no task waits for an import. */
export function preload(): void {
  preloadEngine();
  statistics.provide(volumeStats);
  treeCopying.provide(copyTree);
}
