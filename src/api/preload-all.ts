import { globbing } from './composed/glob.js';
import * as globCode from './glob/index.js';
import * as local from './node-fs/local.js';
import { nodeFsCode } from './node-fs/on-demand.js';
import { preload } from './preload.js';

/** Hands over all the code that is otherwise loaded on demand, as a mount that cannot wait for an import needs. */
export function preloadAll(): void {
  preload();
  globbing.provide(globCode);
  nodeFsCode.provide(local);
}
