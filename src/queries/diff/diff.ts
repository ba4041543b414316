import { bytesEqual } from '../../base/bytes.js';
import type { FileState } from '../../files/state.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Changes } from '../../procedures/comparison/changes.js';
import { treeAt } from '../../jobs/send/send.js';
import {
  type InodeRecord,
  isDirectory,
  type Name,
  namesMissingFrom,
  type Snapshot,
  TOP,
} from '../../procedures/comparison/snapshot.js';
import { SnapshotViews } from '../../procedures/comparison/views.js';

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

async function describeInode(before: Snapshot, after: Snapshot, changes: Changes, into: Difference[]): Promise<void> {
  const id = changes.inode;
  const old = await before.record(id);
  const now = await after.record(id);
  const pathIn = async (snapshot: Snapshot, name: Name): Promise<string> => `/${await snapshot.pathOf(name)}`;
  const same = old && now && old.type === now.type && (old.item.generation === now.item.generation || id === TOP);
  const removed = same ? namesMissingFrom(now, old) : (old?.names ?? []);
  const added = same ? namesMissingFrom(old, now) : (now?.names ?? []);
  const renamed = same ? Math.min(removed.length, added.length) : 0;
  for (const name of removed.slice(renamed)) into.push({ path: await pathIn(before, name), change: 'removed' });
  for (const [index, name] of added.entries()) {
    const path = await pathIn(after, name);
    if (index < renamed) into.push({ path, change: 'renamed', from: await pathIn(before, removed[index]) });
    else into.push({ path, change: 'added' });
  }
  if (same && (attributesDiffer(old, now) || (await changes.nextRange(id)))) {
    if (id === TOP) into.push({ path: '/', change: 'modified' });
    const fresh = new Set(added.slice(renamed));
    for (const name of now.names)
      if (!fresh.has(name)) into.push({ path: await pathIn(after, name), change: 'modified' });
  }
  await changes.skip(id);
}

/** What differs between two subvolumes, in batches, by inode number. */
export async function* diff(
  transactions: Transactions<FileState>,
  from: string,
  to: string,
): AsyncGenerator<Difference[]> {
  const trees = await transactions.read(async (state) => [await treeAt(state, from), await treeAt(state, to)]);
  const views = await SnapshotViews.open(transactions, trees, undefined);
  const [before, after] = views.snapshots;
  const changes = new Changes(before, after);
  const nextBatch = async (): Promise<Difference[]> => {
    const batch: Difference[] = [];
    for (let count = 0; count < INODES_PER_BATCH && changes.inode < Infinity; count++) {
      await describeInode(before, after, changes, batch);
    }
    return batch;
  };
  do yield await views.step((_state, moved) => changes.within(moved, nextBatch));
  while (changes.inode < Infinity);
}
