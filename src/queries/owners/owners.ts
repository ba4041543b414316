// Backref walks in the terms of users: subvolumes that exist, files and paths.

import { BtrfsError } from '../../base/errors.js';
import type { FileState } from '../../files/state.js';
import type { ExtentRecord } from '../../space/backrefs/extent-reader.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { DATA_LEVEL } from '../../space/delayed-refs.js';
import type { Task } from '../../task/task.js';
import type { Forest } from '../../transaction/forest.js';
import type { Tree } from '../../tree/tree.js';

/** A place in a file. @public */
export interface InodeReference {
  /** The id of the subvolume or snapshot. */
  root: number;
  /** The file's inode number there. */
  inode: number;
  /** The offset in the file. */
  offset: number;
}

/** A range of a file that uses a part of a data extent. @public */
export interface ExtentReference extends InodeReference {
  /** The bytes of the range. */
  length: number;
  /** Where the range starts in the extent, once that is decompressed. */
  extentOffset: number;
}

/** A data extent or a tree block, and who uses it. @public */
export interface OwnedExtent {
  /** Its logical address. */
  address: number;
  /** The bytes that it takes. */
  length: number;
  /** For a tree block its level, which is 0 for a leaf. Absent for file data. */
  level?: number;
  /** The ids of the trees that reach it, rising. Those below 256, but for 5, are the volume's own trees. */
  roots: number[];
  /** For file data, every range of every file that uses it. */
  references: ExtentReference[];
}

const BATCH_EXTENTS = 512;
/** An extent can have thousands of owners, so these bound a batch too. */
const BATCH_OWNERS = 8192;

function inOrder<T extends InodeReference>(references: T[]): T[] {
  return references.sort((a, b) => a.root - b.root || a.inode - b.inode || a.offset - b.offset);
}

/** Leaves out the deleted subvolumes that wait to be dropped, and the trees of a relocation. */
function* forEachLiving(forest: Forest, roots: readonly number[], visit: (root: number) => void): Task<void> {
  for (const root of roots) if (root > 0 && isLiving(yield* forest.find(root))) visit(root);
}

function isLiving(tree: Tree | undefined): boolean {
  return tree !== undefined && tree.item.refs > 0;
}

function* owningRoots(forest: Forest, walker: BackrefWalker, extent: ExtentRecord): Task<number[]> {
  const roots: number[] = [];
  yield* forEachLiving(forest, yield* walker.roots(extent), (root) => roots.push(root));
  return roots;
}

/** The places in files that hold the byte at `position` in a data extent; without one, where each user of it starts. */
function* owningInodes(
  forest: Forest,
  walker: BackrefWalker,
  extent: ExtentRecord,
  position: number | undefined,
): Task<InodeReference[]> {
  if (extent.level !== DATA_LEVEL) {
    throw new BtrfsError(
      'ENOENT',
      `the extent at ${extent.address} is a tree block, which no file uses: ask for its roots`,
    );
  }
  const found: InodeReference[] = [];
  const references = yield* walker.references(extent, position);
  for (const { roots, inode, offset: start, extentOffset, compressed } of references) {
    const offset = position === undefined || compressed ? start : start + position - extentOffset;
    for (const root of roots) if (root > 0 && isLiving(yield* forest.find(root))) found.push({ root, inode, offset });
  }
  return references.length > 1 ? inOrder(found) : found;
}

function* describeOwners(forest: Forest, walker: BackrefWalker, extent: ExtentRecord): Task<OwnedExtent> {
  const { address, length, level } = extent;
  if (level !== DATA_LEVEL) {
    return { address, length, level, roots: yield* owningRoots(forest, walker, extent), references: [] };
  }
  const references: ExtentReference[] = [];
  for (const { roots, inode, offset, length, extentOffset } of yield* walker.references(extent)) {
    yield* forEachLiving(forest, roots, (root) => references.push({ root, inode, offset, length, extentOffset }));
  }
  const roots: number[] = [];
  for (const { root } of inOrder(references)) if (root !== roots[roots.length - 1]) roots.push(root);
  return { address, length, roots, references };
}

function* walkFrom<T>(
  { forest, backrefs }: FileState,
  address: number,
  work: (forest: Forest, walker: BackrefWalker, extent: ExtentRecord) => Task<T>,
): Task<T> {
  const walker = new BackrefWalker(backrefs, yield* backrefs.extentTree());
  const extent = yield* walker.extents.containing(address);
  if (!extent) throw new BtrfsError('ENOENT', `nothing uses the address ${address}`);
  return yield* work(forest, walker, extent);
}

export function inodesAt(state: FileState, address: number, ignoreOffset: boolean): Task<InodeReference[]> {
  return walkFrom(state, address, (forest, walker, extent) =>
    owningInodes(forest, walker, extent, ignoreOffset ? undefined : address - extent.address),
  );
}

export function rootsAt(state: FileState, address: number): Task<number[]> {
  return walkFrom(state, address, owningRoots);
}

export function extentAt(state: FileState, address: number): Task<OwnedExtent> {
  return walkFrom(state, address, describeOwners);
}

/** One batch of the extents that overlap `[start, end)`, from the first on. It is empty only if there are none. */
export function* extentsWithin({ forest, backrefs }: FileState, start: number, end: number): Task<OwnedExtent[]> {
  const walker = yield* BackrefWalker.of(backrefs);
  const described: OwnedExtent[] = [];
  let owners = 0;
  for (const record of yield* walker.extents.within(start, end, BATCH_EXTENTS)) {
    const extent = yield* describeOwners(forest, walker, record);
    described.push(extent);
    if ((owners += extent.references.length + extent.roots.length) >= BATCH_OWNERS) break;
  }
  return described;
}
