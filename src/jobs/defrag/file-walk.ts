import { throwIfAborted } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { lookup } from '../../files/directory/entries.js';
import { listEntries } from '../../files/directory/listing.js';
import type { Inode } from '../../files/inode/inode.js';
import { nextObjectId } from '../../files/inode/numbers.js';
import { findAgain, loadInode } from '../../files/inode/storage.js';
import type { InodeId } from '../../files/memory/open-files.js';
import { resolveInode } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import { EntryType } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';

const ENTRIES_PER_READ = 256;

/** A file or a directory, as it was when it was listed. */
interface Target extends InodeId {
  readonly type: number;
  readonly size: number;
}

function targetOf({ identity, type, item }: Inode): Target {
  return { ...identity, type, size: item.size };
}

/** What a defrag works on: the files at or below `top` whose numbers are below `firstNew`. */
export interface Scope {
  readonly top: Target;
  readonly firstNew: number;
}

/** Refuses a path that cannot be defragmented. */
export function* findScope(state: FileState, path: string): Task<Scope> {
  const inode = yield* resolveInode(state, path);
  if (inode.type !== Mode.DIRECTORY) inode.requireFile();
  if (!inode.isPlaceholder) inode.requireChangeable(0);
  return { top: targetOf(inode), firstNew: yield* nextObjectId(inode.subvolume.tree) };
}

/** Goes through the files of a scope, and holds nothing of the volume between two. */
export class FileWalk {
  /** Listed and not yet given, the next one last. */
  private readonly files: Target[] = [];
  private readonly unlisted: { directory: Target; index: number }[] = [];
  /** Damage can make directories hold each other, and a rename can show one twice. */
  private readonly seen = new Set<number>();

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly scope: Scope,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.add(scope.top);
  }

  *next(): Task<Target | undefined> {
    for (let place; this.files.length === 0 && (place = this.unlisted.pop());) {
      throwIfAborted(this.signal);
      const { directory, index } = place;
      const list = (state: FileState) => listChildren(state, directory, index);
      const { children, next } = yield* this.transactions.read(list, this.signal);
      if (next !== undefined) this.unlisted.push({ directory, index: next });
      for (const child of children) if (child.inode < this.scope.firstNew) this.add(child);
      this.files.reverse();
    }
    return this.files.pop();
  }

  private add(target: Target): void {
    if (target.type === Mode.FILE) this.files.push(target);
    if (target.type !== Mode.DIRECTORY || this.seen.has(target.inode)) return;
    this.seen.add(target.inode);
    this.unlisted.push({ directory: target, index: 0 });
  }
}

function* listChildren(state: FileState, id: InodeId, from: number): Task<{ children: Target[]; next?: number }> {
  const directory = yield* findAgain(state, id);
  if (!directory) return { children: [] };
  const { subvolume } = directory;
  const listed = yield* listEntries(subvolume.tree, directory.id, from, ENTRIES_PER_READ);
  const children: Target[] = [];
  for (const { name } of listed) {
    const entry = yield* lookup(
      { subvolume, id: directory.id, type: EntryType.DIRECTORY, parent: undefined, name: '' },
      encodeText(name),
      name,
    );
    if (entry?.subvolume === subvolume) children.push(targetOf(yield* loadInode(entry)));
  }
  return { children, next: listed.length === ENTRIES_PER_READ ? listed[listed.length - 1].index + 1 : undefined };
}
