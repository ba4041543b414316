/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging -- the constructor assigns every call */

import { type AttributeCalls, attributeCalls } from './calls/attributes.js';
import { type Backrefs, backrefsOf } from './calls/backrefs.js';
import { type ContentCalls, contentCalls } from './calls/contents.js';
import { bindContext, type Context } from './context.js';
import { type CopyCalls, copyCalls } from './calls/copying.js';
import { type DirectoryCalls, directoryCalls } from './calls/directories.js';
import { type FiemapCalls, fiemapCalls } from './calls/fiemap.js';
import { type ListingCalls, listingCalls } from './calls/listing.js';
import { type NameCalls, nameCalls } from './calls/names.js';
import { constants, type FileConstants } from './arguments/open-flags.js';
import { type SpaceCalls, spaceCalls } from './calls/statfs.js';
import { type Subvolumes, subvolumesOf } from './calls/subvolumes.js';
import { type WatchCalls, watchCalls } from './calls/watch.js';
import { type XattrCalls, xattrCalls } from './calls/xattrs.js';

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
    Object.assign(
      this,
      attributeCalls(context),
      contentCalls(context),
      copyCalls(context, this),
      directoryCalls(context),
      fiemapCalls(context),
      listingCalls(context),
      nameCalls(context),
      spaceCalls(context),
      watchCalls(context),
      xattrCalls(context),
    );
    this.subvolumes = subvolumesOf(context);
    this.backrefs = backrefsOf(context);
    bindContext(this, context);
  }
}
