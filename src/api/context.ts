import { AbortError, BtrfsError, type ErrorDetails, hasCode } from '../base/errors.js';
import { requireWholeVolume } from '../files/access/confinement.js';
import type { Inode } from '../files/inode/inode.js';
import type { Caller } from '../files/memory/caller.js';
import { resolveInode } from '../files/path/resolve.js';
import type { Follow } from '../files/path/walk.js';
import type { FileAccess, FileState, Writer } from '../files/state.js';
import type { ViewAccess } from '../files/view-access.js';
import type { Mount } from '../mount/mount.js';
import type { Task } from '../task/task.js';
import { type Path, toPath } from './arguments/values.js';

/** What a public object works on: a mount, as a whole or through one user transaction, or a view of either. */
export interface Context {
  readonly mount: Mount;
  readonly access: FileAccess;
  /** The files that are open through a user transaction, and that end with it. */
  readonly opened?: Set<{ close(hurried: boolean): Task<void> }>;
  /** In a view, the same as `access`. */
  readonly view?: ViewAccess;
}

/** The mount's transactions, or the user transaction, that a context lies in. It is not confined to a view. */
export function wholeAccessOf({ access, view }: Context): FileAccess {
  return view?.whole ?? access;
}

const contexts = new WeakMap<object, Context>();

/** Lets other entry points reach the engine behind a public object, which itself shows none of it. */
export function bindContext(owner: object, context: Context): void {
  contexts.set(owner, context);
}

export function contextOf(owner: object): Context {
  const context = contexts.get(owner);
  if (!context) throw new BtrfsError('EINVAL', 'expected a mounted file system or a transaction');
  return context;
}

/** The same for what concerns the volume as a whole, which a view must not reach. */
export function wholeContextOf(owner: object): Context {
  const context = contextOf(owner);
  requireWholeVolume(context.view?.scope, 'stand for the whole volume');
  return context;
}

/** For a step that has nothing to do where nothing is. */
export function unlessMissing(error: unknown): undefined {
  if (!hasCode(error, 'ENOENT')) throw error;
}

/** The engine's error, with the call and the paths that the caller gave. */
export function inCall(error: unknown, details: ErrorDetails): unknown {
  if (!(error instanceof BtrfsError) || error instanceof AbortError || error.errno === undefined) return error;
  return new BtrfsError(error.code, error.reason, { ...details, cause: error.cause });
}

/** Runs `work`, and names the call and its paths in any error. */
export function* call<T>(syscall: string, path: string | undefined, work: () => Task<T>, dest?: string): Task<T> {
  try {
    return yield* work();
  } catch (error) {
    throw inCall(error, { syscall, path, dest });
  }
}

/** A call that reads at one path. */
export function* inspectAt<T>(
  context: Pick<Context, 'access'>,
  syscall: string,
  given: Path,
  work: (state: FileState, path: string) => Task<T>,
): Task<T> {
  const path = toPath(given);
  try {
    return yield* context.access.read((state) => work(state, path));
  } catch (error) {
    throw inCall(error, { syscall, path });
  }
}

/** A call that changes something at one path. */
export function* changeAt<T>(
  context: Context,
  syscall: string,
  given: Path,
  work: (writer: Writer, path: string) => Task<T>,
): Task<T> {
  const path = toPath(given);
  try {
    return yield* context.access.write((writer) => work(writer, path));
  } catch (error) {
    throw inCall(error, { syscall, path });
  }
}

/** A call that changes something, and takes two paths. */
export function* changeBetween<T>(
  context: Context,
  syscall: string,
  givenPath: Path,
  givenDest: Path,
  work: (writer: Writer, path: string, dest: string) => Task<T>,
): Task<T> {
  const [path, dest] = [toPath(givenPath), toPath(givenDest, 'dest')];
  return yield* call(syscall, path, () => context.access.write((writer) => work(writer, path, dest)), dest);
}

function* inspectResolved<T>(
  state: FileState,
  path: string,
  follow: Follow,
  work: (inode: Inode, caller: Caller) => Task<T>,
): Task<T> {
  return yield* work(yield* resolveInode(state, path, follow), state.caller);
}

/** A call that reads the inode at a path. */
export function inspectInode<T>(
  context: Pick<Context, 'access'>,
  syscall: string,
  given: Path,
  follow: Follow,
  work: (inode: Inode, caller: Caller) => Task<T>,
): Task<T> {
  return inspectAt(context, syscall, given, (state, path) => inspectResolved(state, path, follow, work));
}

function* changeResolved<T>(
  writer: Writer,
  path: string,
  follow: Follow,
  work: (writer: Writer, inode: Inode) => Task<T>,
): Task<T> {
  return yield* work(writer, yield* resolveInode(writer.state, path, follow));
}

/** A call that changes the inode at a path. */
export function changeInode<T>(
  context: Context,
  syscall: string,
  given: Path,
  follow: Follow,
  work: (writer: Writer, inode: Inode) => Task<T>,
): Task<T> {
  return changeAt(context, syscall, given, (writer, path) => changeResolved(writer, path, follow, work));
}
