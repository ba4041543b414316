import { bytesEqual } from '../../base/bytes.js';
import type { FileState } from '../../files/state.js';
import { Changes } from '../../procedures/comparison/changes.js';
import {
  type InodeRecord,
  isDirectory,
  type Name,
  namesMissingFrom,
  type Snapshot,
  TOP,
} from '../../procedures/comparison/snapshot.js';
import { SnapshotViews, treeAt } from '../../procedures/comparison/views.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Tree } from '../../tree/tree.js';

const INODES_PER_BATCH = 1024;

/** One thing that differs between two snapshots. @public */
export interface Difference {
  /** From the snapshot's top, with a leading slash. What was removed has its path in the old snapshot. */
  path: string;
  /** A file that was both renamed and modified is listed once for each. */
  change: 'added' | 'removed' | 'modified' | 'renamed';
  /** For what was renamed, its path in the old snapshot. */
  from?: string;
}

/** A directory's size and time follow its entries, which are listed themselves. */
function attributesDiffer(old: InodeRecord, now: InodeRecord): boolean {
  const [was, is] = [old.item, now.item];
  if (was.mode !== is.mode || was.uid !== is.uid || was.gid !== is.gid || was.rdev !== is.rdev) return true;
  if (old.xattrs?.size !== now.xattrs?.size) return true;
  for (const [name, value] of now.xattrs ?? []) {
    const other = old.xattrs?.get(name);
    if (!other || !bytesEqual(other, value)) return true;
  }
  if (isDirectory(now)) return false;
  return (
    was.size !== is.size || was.mtime.seconds !== is.mtime.seconds || was.mtime.nanoseconds !== is.mtime.nanoseconds
  );
}

function* pathIn(snapshot: Snapshot, name: Name): Task<string> {
  return `/${yield* snapshot.pathOf(name)}`;
}

function* describeInode(before: Snapshot, after: Snapshot, changes: Changes, into: Difference[]): Task<void> {
  const id = changes.inode;
  const old = yield* before.record(id);
  const now = yield* after.record(id);
  const same = old && now && old.type === now.type && (old.item.generation === now.item.generation || id === TOP);
  const removed = same ? namesMissingFrom(now, old) : (old?.names ?? []);
  const added = same ? namesMissingFrom(old, now) : (now?.names ?? []);
  const renamed = same ? Math.min(removed.length, added.length) : 0;
  for (const name of removed.slice(renamed)) into.push({ path: yield* pathIn(before, name), change: 'removed' });
  for (const [index, name] of added.entries()) {
    const path = yield* pathIn(after, name);
    if (index < renamed) into.push({ path, change: 'renamed', from: yield* pathIn(before, removed[index]) });
    else into.push({ path, change: 'added' });
  }
  if (same && (attributesDiffer(old, now) || (yield* changes.nextRange(id)))) {
    if (id === TOP) into.push({ path: '/', change: 'modified' });
    const fresh = new Set(added.slice(renamed));
    for (const name of now.names)
      if (!fresh.has(name)) into.push({ path: yield* pathIn(after, name), change: 'modified' });
  }
  yield* changes.skip(id);
}

function* nextBatch(before: Snapshot, after: Snapshot, changes: Changes): Task<Difference[]> {
  const batch: Difference[] = [];
  for (let count = 0; count < INODES_PER_BATCH && changes.inode < Infinity; count++) {
    yield* describeInode(before, after, changes, batch);
  }
  return batch;
}

function* treesAt(state: FileState, from: string, to: string): Task<Tree[]> {
  return [yield* treeAt(state, from), yield* treeAt(state, to)];
}

/** What differs between two subvolumes, in batches, by inode number. */
export async function* diff(
  transactions: Transactions<FileState>,
  from: string,
  to: string,
): AsyncGenerator<Difference[]> {
  const { scheduler } = transactions;
  const trees = await scheduler.run(transactions.read((state) => treesAt(state, from, to)));
  const views = await scheduler.run(SnapshotViews.open(transactions, trees, undefined));
  const [before, after] = views.snapshots;
  const changes = new Changes(before, after);
  const describeMore = (): Task<Difference[]> => nextBatch(before, after, changes);
  do yield await scheduler.run(views.step((_state, moved) => changes.within(moved, describeMore)));
  while (changes.inode < Infinity);
}
