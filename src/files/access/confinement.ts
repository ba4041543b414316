// What lies inside a view. Paths cannot leave one, so this is for all that goes by numbers: ids, handles and watches.
import { BtrfsError } from '../../base/errors.js';
import { isSubvolumeId } from '../../format/constants.js';
import { ready, type Task } from '../../task/task.js';
import { climb, namesOf } from '../inode/inode-refs.js';
import type { Inode, InodeState } from '../inode/inode.js';
import { findAgain, loadOpenInode } from '../inode/storage.js';
import type { Caller, Scope, ViewTop } from '../memory/caller.js';
import type { InodeId } from '../memory/open-files.js';
import { hasRights, Right } from './permissions.js';

/** One way from a directory down to an inode. */
interface Route {
  readonly path: string;
  /** The directories that it leads through, the first one too. */
  readonly through: readonly InodeId[];
}

function isSame(left: InodeId, right: InodeId): boolean {
  return left.inode === right.inode && left.root === right.root;
}

/** What a view remembers of its directory. */
export function viewTopOf({ identity, item, subvolume }: Inode): ViewTop {
  return { ...identity, generation: item.generation, rootGeneration: subvolume.tree.item.otransid };
}

function* routesTo(state: InodeState, top: InodeId, id: InodeId): Task<Route[]> {
  if (isSame(id, top)) return [{ path: '/', through: [] }];
  const routes: Route[] = [];
  for (const { parent, name } of yield* namesOf(state.forest, id)) {
    const through: InodeId[] = [];
    yield* climb(state.forest, parent, (ancestor, prefix) => {
      through.push(ancestor);
      if (isSame(ancestor, top)) routes.push({ path: `/${prefix}${name}`, through });
      return !isSame(ancestor, top);
    });
  }
  return routes;
}

function* hasRightsOnAll(state: InodeState, caller: Caller, ids: readonly InodeId[], wanted: number): Task<boolean> {
  for (const id of caller.isUser ? ids : []) {
    const inode = yield* findAgain(state, id);
    if (!inode || !(yield* hasRights(caller, inode, wanted))) return false;
  }
  return true;
}

/** The directory of a view, unless it is gone or has left an outer view. `isBarred` if one of those may not go there. */
function* findTop(state: InodeState, scope: Scope): Task<{ inode: Inode; isBarred: boolean } | undefined> {
  let [inode, isBarred] = [undefined as Inode | undefined, false];
  for (let each: Scope | undefined = scope; each; each = each.outer) {
    const { top, outer }: Scope = each;
    const found = yield* findAgain(state, top);
    if (!found || found.item.nlink === 0 || found.item.generation !== top.generation) return undefined;
    if (found.subvolume.tree.item.otransid !== top.rootGeneration) return undefined;
    inode ??= found;
    if (!outer) break;
    const [route] = yield* routesTo(state, outer.top, top);
    if (!route) return undefined;
    isBarred ||= !(yield* hasRightsOnAll(state, outer.caller, route.through, Right.EXECUTE));
  }
  return inode && { inode, isBarred };
}

/** The directory of a view, if it may still be used. */
export function* requireTop(state: InodeState, scope: Scope): Task<Inode> {
  const top = yield* findTop(state, scope);
  if (!top) throw new BtrfsError('ESTALE', "the view's directory has been removed, or has left the view above it");
  if (top.isBarred) throw new BtrfsError('EACCES');
  return top.inode;
}

/**
 * The paths that an inode has in a view; none if it does not exist. With `wanted`, only those on whose every directory
 * the caller has these rights. Call `requireTop` first.
 */
export function* pathsInView(state: InodeState, scope: Scope, id: InodeId, wanted = 0): Task<string[]> {
  if (!isSubvolumeId(id.root) || !(yield* findAgain(state, id))) return [];
  const paths: string[] = [];
  for (const { path, through } of yield* routesTo(state, scope.top, id)) {
    if (wanted === 0 || (yield* hasRightsOnAll(state, scope.caller, through, wanted))) paths.push(path);
  }
  return paths;
}

/** An inode that has been deleted is nowhere, and so not outside. */
function* liesOutside(state: InodeState, scope: Scope, id: InodeId): Task<boolean> {
  if (!(yield* findAgain(state, id))?.item.nlink) return false;
  return !(yield* findTop(state, scope)) || (yield* routesTo(state, scope.top, id)).length === 0;
}

/** Whether an inode that was reached in the state's view has since been moved out. Keep `id`, and asking again is cheap. */
export function hasLeftView(state: InodeState, id: InodeId): Task<boolean> {
  const { scope, subvolumes } = state;
  return !scope || subvolumes.foundInView?.get(id) === scope ? ready(false) : lookWhetherLeft(state, scope, id);
}

function* lookWhetherLeft(state: InodeState, scope: Scope, id: InodeId): Task<boolean> {
  if (yield* liesOutside(state, scope, id)) return true;
  (state.subvolumes.foundInView ??= new WeakMap()).set(id, scope);
  return false;
}

/** Refuses an inode that has left the state's view. */
export function* requireStillInView(state: InodeState, id: InodeId): Task<void> {
  if (yield* hasLeftView(state, id)) throw new BtrfsError('ESTALE', 'the file has been moved out of the view');
}

/** Like {@link loadOpenInode}. What is held open through a view is out of reach while it lies outside. */
export function loadHeldInode(state: InodeState, id: InodeId, generation?: number): Task<Inode> {
  return state.scope ? loadInView(state, id, generation) : loadOpenInode(state, id, generation);
}

function* loadInView(state: InodeState, id: InodeId, generation: number | undefined): Task<Inode> {
  const inode = yield* loadOpenInode(state, id, generation);
  yield* requireStillInView(state, id);
  return inode;
}

/** See {@link InodeState.reveals}. */
export function* reveals(state: InodeState, scope: Scope, place: InodeId, below: readonly InodeId[]): Task<boolean> {
  if (yield* liesOutside(state, scope, place)) return false;
  return yield* hasRightsOnAll(state, scope.caller, below, Right.READ);
}

/** Refuses, in a view, what concerns the volume as a whole. `what` completes "a view cannot". */
export function requireWholeVolume(scope: Scope | undefined, what: string): void {
  if (scope) throw new BtrfsError('EPERM', `a view cannot ${what}`);
}
