// The last step of writeback: file extents and checksums enter the trees only once their data has been written.

import { Breach } from '../../base/errors.js';
import { COMPRESSORS, ExtentKind } from '../../format/file-extent.js';
import { InodeFlag } from '../../format/inode-item.js';
import { insertChecksums } from '../../space/checksum-tree.js';
import type { Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import { useCompressor } from '../inode/compression-property.js';
import type { Inode, InodeChange } from '../inode/inode.js';
import { saveInode } from '../inode/storage.js';
import type { Batch } from './batch.js';
import { collectExtents, dropExtents, insertExtent, sliceExtent } from './extents.js';

export function* recordBatch(change: InodeChange, batch: Batch): Task<void> {
  const checksums = new Editor(change.space.trees.checksum);
  for (const { run, start, extent, sums } of batch.extents) {
    const { inode } = run.file;
    if (extent.generation !== change.generation) throw new Breach(`the data at ${extent.address} missed its commit`);
    const end = start + extent.length;
    if (run.target !== 0) yield* markWritten(change, inode, start, end);
    else {
      yield* dropExtents(change, inode, start, end);
      yield* insertExtent(change, inode, start, extent, true);
    }
    if (sums) yield* insertChecksums(checksums, extent.address, sums);
    const compressor = COMPRESSORS[extent.compression];
    if (compressor) useCompressor(change, compressor);
    yield* change.enforceBudgets();
  }
  markIncompressible(batch);
  for (const { inode } of batch.files) yield* saveInode(change, inode);
}

/** A file none of whose runs shrank is not tried again, unless compression was asked of it in particular. */
function markIncompressible({ runs }: Batch): void {
  const tried = runs.filter((run) => run.compression?.givesUp);
  const shrunk = new Set(tried.filter((run) => run.encoded?.compressed).map((run) => run.file));
  for (const { file } of tried) {
    if (!shrunk.has(file) && !file.inode.has(InodeFlag.COMPRESS)) file.inode.item.flags |= InodeFlag.NOCOMPRESS;
  }
}

/** Turns the preallocated parts of a range into regular ones, joined to the written part before them. */
function* markWritten(change: InodeChange, inode: Inode, start: number, end: number): Task<void> {
  let before;
  for (const placed of yield* collectExtents(inode, Math.max(start - 1, 0), end)) {
    const { kind, address, offset } = placed.extent;
    if (kind === ExtentKind.PREALLOC && placed.end > start) {
      let from = Math.max(placed.start, start);
      const sameExtent =
        before?.extent.address === address && before.extent.offset - before.start === offset - placed.start;
      if (before && sameExtent && before.end === from && before.extent.kind === ExtentKind.REGULAR) from = before.start;
      const to = Math.min(placed.end, end);
      yield* dropExtents(change, inode, from, to, true);
      const written = { ...sliceExtent(placed, from, to), kind: ExtentKind.REGULAR, generation: change.generation };
      yield* insertExtent(change, inode, from, written);
    }
    before = placed;
  }
}
