import { hasCode, isDamage } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import type { RangeSet } from '../../base/range-set.js';
import type { FileState } from '../../files/state.js';
import { shownSubvolumePath } from '../../files/subvolume/list.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { DATA_LEVEL } from '../../space/delayed-refs.js';
import { orElse, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { inodePaths } from '../inode-paths.js';

/** A file that has lost some of its bytes. One with several names is listed under each. @public */
export interface DamagedFile {
  /** The id of its subvolume or snapshot. */
  root: number;
  /** Its inode number. */
  inode: number;
  /** Its path in this mount, or outside the mounted subvolume `<FS_TREE>` and its path from the top level. */
  path: string;
}

/** The files that use any of these addresses, as far as the trees that lead to their names can be read. */
export function* findDamagedFiles(transactions: Transactions<FileState>, damaged: RangeSet): Task<DamagedFile[]> {
  const files = new Map<string, DamagedFile[]>();
  for (const range of damaged.ranges()) yield* transactions.read((state) => addFiles(state, range, files));
  return [...files.values()].flat().sort((first, second) => first.root - second.root || first.inode - second.inode);
}

function* addFiles(state: FileState, range: Range, files: Map<string, DamagedFile[]>): Task<void> {
  for (const { root, inode } of yield* orElse(usersOf(state, range), noneIfLost)) {
    const key = `${root} ${inode}`;
    if (!files.has(key)) files.set(key, yield* orElse(namesOf(state, root, inode), noneIfLost));
  }
}

function* usersOf(state: FileState, { start, end }: Range): Task<{ root: number; inode: number }[]> {
  const walker = yield* BackrefWalker.of(state.backrefs);
  const users = [];
  for (const extent of yield* walker.extents.within(start, end, Infinity)) {
    if (extent.level !== DATA_LEVEL) continue;
    for (const { roots, inode, extentOffset, length, compressed } of yield* walker.references(extent)) {
      const first = extent.address + extentOffset;
      if (compressed || (first < end && start < first + length)) for (const root of roots) users.push({ root, inode });
    }
  }
  return users;
}

function* namesOf({ forest, services }: FileState, root: number, inode: number): Task<DamagedFile[]> {
  const paths = yield* inodePaths(forest, root, inode);
  const top = yield* shownSubvolumePath(forest, root, services.topSubvolume);
  return paths.map((path) => ({ root, inode, path: top.replace(/\/$/, '') + path }));
}

/** ENOENT is for a subvolume that has been deleted. */
function noneIfLost(error: unknown): never[] {
  if (isDamage(error) || hasCode(error, 'ENOENT')) return [];
  throw error;
}
