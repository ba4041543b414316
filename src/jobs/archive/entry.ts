// What a tar archive, a host directory and a volume have in common: a tree, told one entry at a time.

import type { Timestamp } from '../../base/environment.js';
import type { Range } from '../../base/range-list.js';
import type { Task } from '../../task/task.js';
import type { TextRule } from './acl-text.js';

/** One name in a tree. */
export interface TreeEntry {
  /** From the tree's top, which is `''`. It has no dot names, and no slash at either end. */
  readonly path: string;
  /** The type and the permissions. */
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly atime: Timestamp;
  readonly mtime: Timestamp;
  /** Of a regular file; otherwise 0. */
  readonly size: number;
  /** Where a regular file has data, in order. All else is holes. */
  readonly ranges: readonly Range[];
  /** Of a device node, as an inode item has it. */
  readonly rdev: number;
  /** Of a symlink. */
  readonly target?: string;
  /** For a further name of a file, the path of an earlier entry. It has no data of its own. */
  readonly linkTo?: string;
  readonly xattrs: ReadonlyMap<string, Uint8Array>;
  /** The ACLs that give a user or group by name alone, by the xattr that each is to become. */
  readonly namedAcls?: ReadonlyMap<string, readonly TextRule[]>;
}

/** A tree to import. */
export interface TreeSource {
  /** Whether sectors of zeros are to become holes, because `ranges` cannot tell. */
  readonly findsHoles: boolean;
  /** The next entry, once all the data of the last has been read. */
  next(): Task<TreeEntry | undefined>;
  /** Fills `into` with the next bytes of the entry's ranges. */
  read(into: Uint8Array): Task<void>;
  /** How far the reading has come. A total of 0 is unknown. */
  progress(): { done: number; total: number };
  close(): void;
}

/** Something that could not be carried over. @public */
export interface Omission {
  /** The path in the tree that was read, from its top, which is `.`. */
  path: string;
  /** What was left out, and why. */
  reason: string;
}

/** Notes an omission at the path of an entry. */
export type Omit = (path: string, reason: string) => void;

export const NO_XATTRS: ReadonlyMap<string, Uint8Array> = new Map();

/** The ranges of a file without holes. */
export function wholeFile(size: number): Range[] {
  return size > 0 ? [{ start: 0, end: size }] : [];
}

/** `name` below `directory`, either of which may be `''`. */
export function joinPath(directory: string, name: string): string {
  return directory === '' || name === '' || directory.endsWith('/') ? directory + name : `${directory}/${name}`;
}
