import type { InodeId } from './open-files.js';

/** On whose behalf a call is made. What is absent is as the mount's options say. */
export interface Caller {
  readonly uid: number | undefined;
  readonly gid: number | undefined;
  readonly umask: number | undefined;
  /** Every group that it is in, `gid` too. */
  readonly groups: ReadonlySet<number>;
  /** Whether it is an ordinary user, whom permissions bind. */
  readonly isUser: boolean;
  readonly readOnly: boolean;
  /** The same user before giving up groups. That must not open a file which shuts one of those groups out. */
  readonly wider: Caller | undefined;
}

/** Whoever holds the volume itself. */
export const VOLUME_OWNER: Caller = {
  uid: undefined,
  gid: undefined,
  umask: undefined,
  groups: new Set(),
  isUser: false,
  readOnly: false,
  wider: undefined,
};

/** A directory, told apart from any later one that gets its numbers. */
export interface ViewTop extends InodeId {
  readonly generation: number;
  /** The generation in which its subvolume was made. */
  readonly rootGeneration: number;
}

/** What a view confines its calls to. It holds nothing of a forest, and so is valid in each. */
export interface Scope {
  readonly top: ViewTop;
  readonly caller: Caller;
  /** That of the view which this one was made from. */
  readonly outer: Scope | undefined;
  /** Tells its paths from those of other views, in the cache that they share. */
  readonly cacheKey: string;
}

/** Whether the caller may do what only the owner of a file may. */
export function actsAsOwner(caller: Caller, { uid }: { readonly uid: number }): boolean {
  return !caller.isUser || caller.uid === uid;
}

/** Whether the caller may do what only a member of a group may. */
export function actsAsMember(caller: Caller, gid: number): boolean {
  return !caller.isUser || caller.groups.has(gid);
}
