import { BtrfsError } from '../../base/errors.js';
import type { InodeItem } from '../../format/inode-item.js';

/** Names an inode in any forest. */
export interface InodeId {
  readonly root: number;
  readonly inode: number;
}

/** As much of an inode as notes about it need. */
export interface NotedInode {
  readonly subvolume: { readonly id: number };
  readonly id: number;
  readonly item: InodeItem;
}

/** Counts the handles on each inode, which keep it and its subvolume alive after they are deleted. */
export class OpenFiles {
  private readonly counts = new Map<number, Map<number, { handles: number; unlinked: boolean }>>();
  private readonly sends = new Set<readonly number[]>();

  retain({ root, inode }: InodeId): void {
    let inodes = this.counts.get(root);
    if (!inodes) this.counts.set(root, (inodes = new Map()));
    const open = inodes.get(inode);
    if (open) open.handles++;
    else inodes.set(inode, { handles: 1, unlinked: false });
  }

  /** Tells whether that was the last handle on an inode that may have been waiting to be deleted. */
  release({ root, inode }: InodeId): boolean {
    const inodes = this.counts.get(root);
    const open = inodes?.get(inode);
    if (!inodes || !open || --open.handles > 0) return false;
    inodes.delete(inode);
    if (inodes.size === 0) this.counts.delete(root);
    return open.unlinked;
  }

  /** Notes that an inode has lost its last name. Tells whether it is open, and so must live on. */
  noteUnlinked(root: number, inode: number): boolean {
    const open = this.counts.get(root)?.get(inode);
    if (open) open.unlinked = true;
    return open !== undefined;
  }

  /** Whether any file of a subvolume is open. */
  usesSubvolume(root: number): boolean {
    return this.counts.has(root);
  }

  /** Notes the subvolumes that a send reads, until the returned function is called. */
  retainForSend(roots: readonly number[]): () => void {
    this.sends.add(roots);
    return () => this.sends.delete(roots);
  }

  requireNotBeingSent(root: number, code: 'EPERM' | 'EAGAIN' = 'EPERM'): void {
    if (![...this.sends].some((roots) => roots.includes(root))) return;
    throw new BtrfsError(code, 'a send is reading the subvolume: let its loop end, or break out of it');
  }

  /** Forgets every handle, as an unmount does. Returns the inodes that were waiting to be deleted. */
  releaseAll(): InodeId[] {
    const unlinked = [...this.counts].flatMap(([root, inodes]) =>
      [...inodes].filter(([, open]) => open.unlinked).map(([inode]) => ({ root, inode })),
    );
    this.counts.clear();
    return unlinked;
  }
}
