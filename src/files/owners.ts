// Backref walks in the terms of users: subvolumes that exist, files and paths.

import { BtrfsError } from '../base/errors.js';
import { andThen, type MaybePromise } from '../base/promises.js';
import { decodeText } from '../base/text.js';
import { isSubvolumeId } from '../format/constants.js';
import type { ExtentRecord } from '../space/backrefs/extent-reader.js';
import type { BackrefWalker } from '../space/backrefs/walker.js';
import { DATA_LEVEL } from '../space/delayed-refs.js';
import type { Forest } from '../transaction/forest.js';
import { Cursor } from '../tree/cursor.js';
import { inodeKey } from './inode.js';
import { directoryPath, listInodeRefs } from './inode-refs.js';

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

function inOrder<T extends InodeReference>(references: T[]): T[] {
  return references.sort((a, b) => a.root - b.root || a.inode - b.inode || a.offset - b.offset);
}

/** Leaves out the deleted subvolumes that wait to be dropped, and the trees of a relocation. */
function livingRoots(
  forest: Forest,
  roots: readonly number[],
  from = 0,
  living: number[] = [],
): MaybePromise<number[]> {
  for (let index = from; index < roots.length; index++) {
    const tree = roots[index] > 0 ? forest.find(roots[index]) : undefined;
    if (tree instanceof Promise)
      return tree.then((found) => livingRoots(forest, roots, found ? index : index + 1, living));
    if (tree && tree.item.refs > 0) living.push(tree.id);
  }
  return living;
}

export function requireExtent(walker: BackrefWalker, address: number): MaybePromise<ExtentRecord> {
  return andThen(walker.extents.containing(address), (extent) => {
    if (!extent) throw new BtrfsError('ENOENT', `nothing uses the address ${address}`);
    return extent;
  });
}

export async function owningRoots(forest: Forest, walker: BackrefWalker, extent: ExtentRecord): Promise<number[]> {
  return livingRoots(forest, await walker.roots(extent));
}

/** The places in files that hold the byte at `position` in a data extent; without one, where each user of it starts. */
export async function owningInodes(
  forest: Forest,
  walker: BackrefWalker,
  extent: ExtentRecord,
  position: number | undefined,
): Promise<InodeReference[]> {
  if (extent.level !== DATA_LEVEL) {
    throw new BtrfsError(
      'ENOENT',
      `the extent at ${extent.address} is a tree block, which no file uses: ask for its roots`,
    );
  }
  const found: InodeReference[] = [];
  const references = await walker.references(extent, position);
  for (const { roots, inode, offset: start, extentOffset, compressed } of references) {
    const offset = position === undefined || compressed ? start : start + position - extentOffset;
    const living = livingRoots(forest, roots);
    for (const root of living instanceof Promise ? await living : living) found.push({ root, inode, offset });
  }
  return references.length > 1 ? inOrder(found) : found;
}

export async function describeOwners(
  forest: Forest,
  walker: BackrefWalker,
  extent: ExtentRecord,
): Promise<OwnedExtent> {
  const { address, length, level } = extent;
  if (level !== DATA_LEVEL) {
    return { address, length, level, roots: await owningRoots(forest, walker, extent), references: [] };
  }
  const references: ExtentReference[] = [];
  for (const { roots, inode, offset, length, extentOffset } of await walker.references(extent)) {
    for (const root of await livingRoots(forest, roots)) references.push({ root, inode, offset, length, extentOffset });
  }
  const roots: number[] = [];
  for (const { root } of inOrder(references)) if (root !== roots[roots.length - 1]) roots.push(root);
  return { address, length, roots, references };
}

/** Every path of an inode from the top of its subvolume. A file that is open but deleted has none. */
export async function inodePaths(forest: Forest, root: number, inode: number): Promise<string[]> {
  const tree = isSubvolumeId(root) ? await forest.find(root) : undefined;
  if (!tree || tree.item.refs === 0) throw new BtrfsError('ENOENT', `there is no subvolume with the id ${root}`);
  if (inode === tree.item.directoryId) return ['/'];
  const refs = await listInodeRefs(tree, inode);
  if (refs.length === 0 && !(await new Cursor(tree).seek(inodeKey(inode)))) {
    throw new BtrfsError('ENOENT', `subvolume ${root} has no inode ${inode}`);
  }
  const directories = new Map<number, string>();
  const paths: string[] = [];
  for (const { parent, name } of refs) {
    const directory = directories.get(parent) ?? (await directoryPath(tree, parent));
    directories.set(parent, directory);
    paths.push(`${directory}/${decodeText(name)}`);
  }
  return paths;
}
