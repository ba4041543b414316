import { getI64 } from '../../base/bytes.js';
import type { RangeSet } from '../../base/range-set.js';
import { alignUp } from '../../base/size.js';
import { ObjectId } from '../../format/constants.js';
import { Incompat } from '../../format/features.js';
import { ExtentKind, FileExtentField } from '../../format/file-extent.js';
import { InodeField, InodeFlag, Mode } from '../../format/inode-item.js';
import type { TreeBlock } from '../../tree/block.js';
import type { ProblemKind } from './findings.js';
import type { CheckContext } from './context.js';

const NOWHERE = Infinity;

function covers(set: RangeSet, start: number, end: number): boolean {
  const range = set.from(start);
  return range !== undefined && range.start <= start && range.end >= end;
}

/** What some neighbouring items of one inode add up to. An inode that spans leaves is joined from its parts. */
export class InodeTally {
  /** 0 until the inode item has been seen. */
  mode = 0;
  nlink = 0;
  /** Some of its items lie in a damaged block. */
  damaged = false;
  private size = 0;
  private nbytes = 0;
  private flags = 0;
  private nameBytes = 0;
  private extentBytes = 0;
  /** From the start of the first extent to the end of the last. */
  private start = NOWHERE;
  private end = 0;
  /** The first file offset at which each of these was seen. */
  private gap = NOWHERE;
  private overlap = NOWHERE;
  private outOfLine = NOWHERE;
  private compressed = NOWHERE;
  private withChecksum = NOWHERE;
  private withoutChecksum = NOWHERE;

  constructor(readonly id: number) {}

  addItem(view: DataView, at: number): void {
    this.mode = view.getUint32(at + InodeField.MODE, true);
    this.nlink = view.getUint32(at + InodeField.NLINK, true);
    this.size = getI64(view, at + InodeField.SIZE);
    this.nbytes = getI64(view, at + InodeField.NBYTES);
    this.flags = view.getUint32(at + InodeField.FLAGS, true);
  }

  addName(length: number): void {
    this.nameBytes += length;
  }

  addExtent(context: CheckContext, tree: number, leaf: TreeBlock, slot: number): void {
    const { view, bytes } = leaf;
    const at = leaf.dataAt(slot);
    const position = leaf.offset(slot);
    const kind = bytes[at + FileExtentField.KIND];
    const inline = kind === ExtentKind.INLINE;
    const length = getI64(view, at + (inline ? FileExtentField.RAM_BYTES : FileExtentField.LENGTH));
    const address = inline ? 0 : getI64(view, at + FileExtentField.ADDRESS);
    this.cover(position, position + (inline ? alignUp(length, context.superblock.sectorSize) : length));
    if (inline || address !== 0) this.extentBytes += length;
    if (!inline) this.outOfLine = Math.min(this.outOfLine, position);
    if (address === 0) return;

    const compressed = bytes[at + FileExtentField.COMPRESSION] !== 0;
    const start = compressed ? address : address + getI64(view, at + FileExtentField.OFFSET);
    const diskBytes = getI64(view, at + FileExtentField.DISK_BYTES);
    const end = start + (compressed ? diskBytes : length);
    if (kind === ExtentKind.PREALLOC) {
      if (context.checksummed.overlaps(start, end)) context.preallocatedWithChecksums.add(start, end);
      return;
    }
    context.writtenExtents.add(address, address + diskBytes);
    if (compressed) this.compressed = Math.min(this.compressed, position);
    const covered = covers(context.checksummed, start, end);
    if (!covered) this.withoutChecksum = Math.min(this.withoutChecksum, position);
    if (covered || context.checksummed.overlaps(start, end)) this.withChecksum = Math.min(this.withChecksum, position);
    if (!context.damagedData.overlaps(start, end)) return;
    context.findings.reportInode('data', tree, this.id, `has damaged data in the extent at offset ${position}`);
  }

  /** A tally of these items and the next ones. Neither is changed, as a shared subtree may keep it. */
  joined(next: InodeTally): InodeTally {
    const sum = Object.assign(new InodeTally(this.id), this.mode === 0 && next.mode !== 0 ? next : this);
    sum.damaged = this.damaged || next.damaged;
    sum.nameBytes = this.nameBytes + next.nameBytes;
    sum.extentBytes = this.extentBytes + next.extentBytes;
    sum.start = this.start;
    sum.end = this.end;
    for (const mark of ['gap', 'overlap', 'outOfLine', 'compressed', 'withChecksum', 'withoutChecksum'] as const) {
      sum[mark] = Math.min(this[mark], next[mark]);
    }
    if (next.start !== NOWHERE) sum.cover(next.start, next.end);
    return sum;
  }

  /** Reports what is wrong, once every item has been added. */
  reportFaults(context: CheckContext, tree: number): void {
    if (this.damaged) return;
    const report = (kind: ProblemKind, fault: string): void => context.findings.reportInode(kind, tree, this.id, fault);
    const type = this.mode & Mode.TYPE_MASK;
    if (this.mode === 0) return report('inode', 'has items, but no inode item');
    if (this.id === ObjectId.FIRST_FREE && type !== Mode.DIRECTORY) report('inode', 'is the top, but no directory');
    if (type !== Mode.DIRECTORY && this.nameBytes > 0) report('directory', 'has entries, but is no directory');
    if (type === Mode.DIRECTORY && this.nlink > 1) report('link-count', `is a directory with ${this.nlink} links`);
    const hasData = type === Mode.FILE || type === Mode.SYMLINK;
    if (!hasData && this.start !== NOWHERE) report('inode', 'has extents, but is neither a file nor a symlink');
    if (type === Mode.SYMLINK && this.outOfLine !== NOWHERE) report('inode', 'is a symlink whose target is not inline');
    if (this.overlap !== NOWHERE) report('inode', `has extents that overlap at offset ${this.overlap}`);
    // An orphan may be half deleted.
    if (this.nlink === 0) return;
    if (type === Mode.DIRECTORY && this.size !== 2 * this.nameBytes) {
      report('directory', `has size ${this.size}, but its names give ${2 * this.nameBytes}`);
    }
    if (!hasData) return;
    if (this.size < 0) report('inode', 'has a negative size');
    if (this.nbytes !== this.extentBytes) {
      report('inode', `has nbytes ${this.nbytes}, but its extents have ${this.extentBytes}`);
    }
    const gap = this.start > 0 ? 0 : Math.min(this.gap, this.end);
    if (gap < this.size && (type === Mode.SYMLINK || !(context.superblock.incompat & Incompat.NO_HOLES))) {
      report('inode', `has no extent or hole item at offset ${gap}`);
    }
    if (this.flags & InodeFlag.NODATASUM) {
      if (this.compressed !== NOWHERE) report('checksum', `is nodatasum, but compressed at offset ${this.compressed}`);
      if (this.withChecksum === NOWHERE) return;
      report('checksum', `is nodatasum, but has checksums at offset ${this.withChecksum}`);
    } else if (this.withoutChecksum !== NOWHERE && !context.incomplete.has(ObjectId.CSUM_TREE)) {
      report('checksum', `lacks checksums in the extent at offset ${this.withoutChecksum}`);
    }
  }

  private cover(start: number, end: number): void {
    if (this.start === NOWHERE) this.start = start;
    else if (start > this.end) this.gap = Math.min(this.gap, this.end);
    else if (start < this.end) this.overlap = Math.min(this.overlap, start);
    this.end = end;
  }
}
