/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging -- the constructor assigns every call */

import { PROMISE_CALLS } from './calls/table.js';
import { promiseCalls } from './drivers.js';
import type { AttributeCalls } from './calls/attributes.js';
import { type Backrefs, backrefsOf } from './calls/backrefs.js';
import type { ContentCalls } from './calls/contents.js';
import { bindContext, type Context } from './context.js';
import type { CopyCalls } from './calls/copying.js';
import type { DirectoryCalls } from './calls/directories.js';
import { fiemap, type FiemapCalls } from './calls/fiemap.js';
import type { ListingCalls } from './calls/listing.js';
import type { NameCalls } from './calls/names.js';
import { constants, type FileConstants } from './arguments/open-flags.js';
import type { SpaceCalls } from './calls/statfs.js';
import { SUBVOLUME_CALLS, type Subvolumes } from './calls/subvolumes.js';
import { watch, type WatchCalls } from './calls/watch.js';
import type { XattrCalls } from './calls/xattrs.js';

/** The calls of {@link (Files:class)}, by their kind. @public */
export interface Files
  extends
    AttributeCalls,
    ContentCalls,
    CopyCalls,
    DirectoryCalls,
    FiemapCalls,
    ListingCalls,
    NameCalls,
    SpaceCalls,
    WatchCalls,
    XattrCalls {}

/**
 * The files of a volume: the calls of Node 20's `node:fs/promises` but `lchmod`, and what btrfs adds. As in that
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

  /** @internal */
  constructor(context: Context) {
    const { scheduler } = context.mount;
    Object.assign(this, promiseCalls(scheduler, context, PROMISE_CALLS), {
      fiemap: fiemap.bind(undefined, context),
      watch: watch.bind(undefined, context),
    });
    this.subvolumes = promiseCalls(scheduler, context, SUBVOLUME_CALLS);
    this.backrefs = backrefsOf(context);
    bindContext(this, context);
  }
}
