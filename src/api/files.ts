/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging -- the constructor assigns every call */

import type { ViewOptions } from '../files/access/narrow.js';
import type { Task } from '../task/task.js';
import { constants, type FileConstants } from './arguments/open-flags.js';
import type { Path } from './arguments/values.js';
import { localBackendOf } from './backend/local.js';
import { type Backrefs, backrefsOf } from './calls/backrefs.js';
import { fiemap, type FiemapCalls } from './calls/fiemap.js';
import type { Subvolumes } from './calls/subvolumes.js';
import { type FileCalls, fileCallsOn, subvolumesOn } from './composed/table.js';
import { bindContext, type Context } from './context.js';
import { requireSynchronous } from './drivers.js';
import { openView } from './view.js';

/** The calls of {@link (Files:class)}, by their kind. @public */
export interface Files extends FileCalls, FiemapCalls {}

/**
 * The files of a volume: the calls of `node:fs/promises`, and what btrfs adds. As in that
 * module, the calls need no `this`, so they can be destructured.
 * @public
 */
export class Files {
  /** The numbers that the calls take, as in `fs.constants`. */
  readonly constants: FileConstants = constants;
  /** Subvolumes and snapshots. */
  readonly subvolumes: Subvolumes;
  /** Who uses an address. */
  readonly backrefs: Backrefs;
  /** A view: the same calls, with the directory at `path` as their root. Nothing leads out of it. */
  readonly at: (path: Path, options?: ViewOptions) => Promise<Files>;
  /** `at`, before it returns. It needs a synchronous mount. */
  readonly atSync: (path: Path, options?: ViewOptions) => Files;

  /** @internal */
  constructor(context: Context) {
    const backend = localBackendOf(context);
    const { scheduler } = backend;
    Object.assign(this, fileCallsOn(backend), { fiemap: fiemap.bind(undefined, context) });
    this.subvolumes = subvolumesOn(backend);
    this.backrefs = backrefsOf(context);
    this.at = (path, options) => scheduler.run(viewAt(context, path, options));
    this.atSync = (path, options) => {
      requireSynchronous(scheduler, 'at');
      return scheduler.block(viewAt(context, path, options));
    };
    bindContext(this, context);
  }
}

function* viewAt(context: Context, path: Path, options: ViewOptions | undefined): Task<Files> {
  return new Files(yield* openView(context, path, options));
}
