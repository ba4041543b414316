import { NO_BYTES } from '../../base/bytes.js';
import { BtrfsError } from '../../base/errors.js';
import { MiB } from '../../base/size.js';
import { readVerified } from '../../files/data/verified-read.js';
import { ItemType, ObjectId } from '../../format/constants.js';
import { splittableChecksums } from '../../format/file-extent.js';
import { DONE, type Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import type { Tree } from '../../tree/tree.js';
import type { CheckContext } from './context.js';
import { walkLeaves } from './walker.js';

const LARGEST_READ = MiB;

function report({ findings }: CheckContext, address: number, fault: string): void {
  findings.report('checksum', { address }, `the checksums at ${address} ${fault}`);
}

/** Reads data, and notes the sectors of which no copy matches its checksum. */
class DataReader {
  private buffer = NO_BYTES;
  /** The bytes of data for each byte of checksum. */
  private readonly ratio: number;

  constructor(private readonly context: CheckContext) {
    this.ratio = context.superblock.sectorSize / context.superblock.checksum.size;
  }

  *verifyLeaf(leaf: TreeBlock): Task<void> {
    const { context, ratio } = this;
    for (let slot = 0; slot < leaf.count; slot++) {
      if (leaf.type(slot) !== ItemType.EXTENT_CSUM) continue;
      const first = leaf.offset(slot);
      const sums = leaf.data(slot);
      for (const { start, end } of context.usedByData.ranges(first, first + sums.length * ratio)) {
        for (let at = start; at < end; at += LARGEST_READ) {
          const stop = Math.min(end, at + LARGEST_READ);
          yield* this.verify(at, sums.subarray((at - first) / ratio, (stop - first) / ratio));
          context.advance(stop - at);
          yield* context.pace();
        }
      }
    }
  }

  private *verify(address: number, sums: Uint8Array): Task<void> {
    const { context, ratio } = this;
    const { superblock, store } = context;
    const { sectorSize, checksum } = superblock;
    if (this.buffer.length < sums.length * ratio) this.buffer = new Uint8Array(sums.length * ratio);
    try {
      yield* readVerified(store.volume, this.buffer.subarray(0, sums.length * ratio), address, sums);
    } catch (error) {
      if (!(error instanceof BtrfsError)) throw error;
      if (sums.length === checksum.size) return context.damagedData.add(address, address + sectorSize);
      for (let at = 0; at < sums.length; at += checksum.size) {
        yield* this.verify(address + at * ratio, sums.subarray(at, at + checksum.size));
      }
    }
  }
}

/** Notes which data has checksums. With the `data` option it verifies them. */
export function* checkChecksumTree(context: CheckContext, tree: Tree): Task<void> {
  const { sectorSize, nodeSize, checksum } = context.superblock;
  const most = splittableChecksums(nodeSize, checksum.size);
  const reader = context.options.data ? new DataReader(context) : undefined;
  let previousEnd = 0;
  yield* walkLeaves(context, tree, (leaf) => {
    for (let slot = 0; slot < leaf.count; slot++) {
      if (leaf.type(slot) !== ItemType.EXTENT_CSUM) continue;
      const start = leaf.offset(slot);
      const count = leaf.dataSize(slot) / checksum.size;
      if (count > most) report(context, start, `are ${count} in one item, more than the ${most} that Linux can split`);
      if (start < previousEnd) report(context, start, 'overlap the ones before');
      previousEnd = start + count * sectorSize;
      context.checksummed.add(start, previousEnd);
    }
    return reader?.verifyLeaf(leaf) ?? DONE;
  });
  for (const { start, end } of context.damagedData.ranges()) {
    const fault = `the ${end - start} bytes of data at ${start} cannot be read, or do not match their checksums`;
    context.findings.report('data', { address: start }, fault);
  }
}

/** Checks that checksums belong to data that has been written, once every tree has been read. */
export function checkChecksumUse(context: CheckContext): void {
  const { incomplete, usedByData, usedByLog } = context;
  if (incomplete.has(ObjectId.EXTENT_TREE) || incomplete.has(ObjectId.TREE_LOG)) return;
  for (const { start, end } of context.checksummed.ranges()) {
    for (const gap of usedByData.gaps(start, end)) {
      for (const stray of usedByLog.gaps(gap.start, gap.end)) report(context, stray.start, 'belong to no data extent');
    }
  }
  if (incomplete.size > 0) return;
  for (const { start, end } of context.preallocatedWithChecksums.ranges()) {
    if (context.writtenExtents.overlaps(start, end) || usedByLog.overlaps(start, end)) continue;
    report(context, start, 'belong to a preallocated extent that no file has written');
  }
}
