// The subvolumes that a view may know of: those whose top directory lies in it.
import { ObjectId } from '../../format/constants.js';
import type { Task } from '../../task/task.js';
import { pathsInView, requireTop } from '../access/confinement.js';
import { Right } from '../access/permissions.js';
import type { InodeState } from '../inode/inode.js';
import { subvolumeWithUuid } from './links.js';
import { shownSubvolumePath } from './list.js';

/** The path of a subvolume as the caller sees it. In a view, one that lies outside has none. */
export function* visibleSubvolumePath(state: InodeState, root: number): Task<string | undefined> {
  const { scope, forest, services } = state;
  if (!scope) return yield* shownSubvolumePath(forest, root, services.topSubvolume);
  return (yield* pathsInView(state, scope, { root, inode: ObjectId.FIRST_FREE })).at(0);
}

/** Those of the subvolumes that the caller could find by listing directories. */
export function* discoverableSubvolumes(state: InodeState, ids: readonly number[]): Task<readonly number[]> {
  const { scope } = state;
  if (!scope) return ids;
  yield* requireTop(state, scope);
  const found: number[] = [];
  for (const root of ids) {
    const paths = yield* pathsInView(state, scope, { root, inode: ObjectId.FIRST_FREE }, Right.READ | Right.EXECUTE);
    if (paths.length > 0) found.push(root);
  }
  return found;
}

/** Whether the caller may learn this UUID. In a view, it must be that of a subvolume inside. */
export function* mayKnowUuid(state: InodeState, uuid: Uint8Array): Task<boolean> {
  if (!state.scope) return true;
  const id = yield* subvolumeWithUuid(state.forest, uuid);
  return id !== undefined && (yield* visibleSubvolumePath(state, id)) !== undefined;
}
