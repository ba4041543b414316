import { localBackendOf } from '../backend/local.js';
import { contextOf } from '../context.js';
import type { Files } from '../files.js';
import { nodeFsOn } from './assemble.js';
import type { NodeFs } from './types.js';

/**
 * A volume, a view or a transaction in the shape of `node:fs`. Callbacks work on every mount. Unless the mount is
 * synchronous, each `Sync` call is `ENOTSUP`.
 * @public
 */
export function toNodeFs(files: Files): NodeFs {
  return nodeFsOn(localBackendOf(contextOf(files)), files);
}
