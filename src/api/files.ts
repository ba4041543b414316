/* eslint-disable @typescript-eslint/no-unsafe-declaration-merging -- the constructor assigns every call */

import { constants, type FileConstants } from './arguments/open-flags.js';
import { localBackendOf } from './backend/local.js';
import { type Backrefs, backrefsOf } from './calls/backrefs.js';
import { type FileCalls, fileCallsOn, subvolumesOn } from './composed/table.js';
import { fiemap, type FiemapCalls } from './calls/fiemap.js';
import type { Subvolumes } from './calls/subvolumes.js';
import { bindContext, type Context } from './context.js';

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

  /** @internal */
  constructor(context: Context) {
    const backend = localBackendOf(context);
    Object.assign(this, fileCallsOn(backend), { fiemap: fiemap.bind(undefined, context) });
    this.subvolumes = subvolumesOn(backend);
    this.backrefs = backrefsOf(context);
    bindContext(this, context);
  }
}
