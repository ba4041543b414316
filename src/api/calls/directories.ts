import { BtrfsError, hasCode } from '../../base/errors.js';
import { makeDirectories, makeNode, removeDirectory, unlink } from '../../files/path/operations.js';
import { requireRemovableFiles, requireRemovableTree } from '../../files/path/removable-tree.js';
import { resolve } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import { EntryType } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import { orElse, type Task } from '../../task/task.js';
import type { AsBytes, AsText, Bytes } from '../arguments/encodings.js';
import { type Path, toBoolean, toInteger, toMode, toOptions, toPath } from '../arguments/values.js';
import { call, changeAt, type Context, inspectAt, unlessMissing } from '../context.js';
import { listAt } from './listing.js';
import { type PathCall, pathEncoder } from './names.js';

/** How to remove files. @public */
export interface RemoveOptions {
  /** Removes a directory with all that it holds, subvolumes too. */
  recursive?: boolean;
  /** A path where nothing is counts as removed. */
  force?: boolean;
  /** Accepted as in Node. No failure here is one that passes by itself, so nothing is tried again. */
  maxRetries?: number;
  /** Accepted as in Node. */
  retryDelay?: number;
}

/** The calls that make and remove directories. @public */
export interface DirectoryCalls {
  /** Makes a directory and the missing ones above it, and gives the first that it made. */
  mkdir(path: Path, options: { recursive: true; mode?: number | string }): Promise<string | undefined>;
  /** Makes one directory. */
  mkdir(
    path: Path,
    options?: { recursive?: false; mode?: number | string } | number | string | null,
  ): Promise<undefined>;
  /** Makes a directory. With `recursive` it makes the missing ones above too, and gives the first that it made. */
  mkdir(
    path: Path,
    options?: { recursive?: boolean; mode?: number | string } | number | string | null,
  ): Promise<string | undefined>;
  /** Makes a directory whose path is the given prefix and six random characters, and gives that path. */
  mkdtemp: PathCall;
  /** Removes an empty directory or subvolume. */
  rmdir(path: Path, options?: Omit<RemoveOptions, 'force'>): Promise<void>;
  /** Removes a file, or with `recursive` a whole tree. That takes several steps, which other calls can see. */
  rm(path: Path, options?: RemoveOptions): Promise<void>;
}

const TEMPORARY_CHARACTERS = 'abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789';
const TEMPORARY_ATTEMPTS = 100;
const NAMES_PER_STEP = 256;

function* makeTemporary(writer: Writer, prefix: string): Task<string> {
  const random = new Uint8Array(6);
  for (let attempt = 1; ; attempt++) {
    writer.state.services.environment.fillRandom(random);
    const suffix = Array.from(random, (byte) => TEMPORARY_CHARACTERS[byte % TEMPORARY_CHARACTERS.length]);
    const path = prefix + suffix.join('');
    if (attempt < TEMPORARY_ATTEMPTS && (yield* writer.state.paths.locate(path, 'never')).entry) continue;
    yield* makeNode(writer, path, Mode.DIRECTORY | 0o700);
    return path;
  }
}

/** Unlinks the files among some entries of a directory. Gives the directories among them, and the index to go on from. */
function* unlinkSome(writer: Writer, path: string, from: number): Task<{ inner: string[]; next?: number }> {
  const entries = yield* listAt(writer.state, path, from, NAMES_PER_STEP);
  const inner: string[] = [];
  for (const { name, type } of entries) {
    const child = `${path}/${name}`;
    if (type === EntryType.DIRECTORY) inner.push(child);
    else yield* call('unlink', child, () => unlink(writer, child));
  }
  return { inner, next: entries.length < NAMES_PER_STEP ? undefined : entries[NAMES_PER_STEP - 1].index + 1 };
}

function* checkTree(state: FileState, path: string): Task<void> {
  yield* requireRemovableTree(state, yield* resolve(state, path));
}

/** At each step, another call may have removed it first. */
function* removeTree(context: Context, path: string, checked = false): Task<void> {
  const removeEmpty = (): Task<void> => orElse(changeAt(context, 'rmdir', path, removeDirectory), unlessMissing);
  try {
    return yield* removeEmpty();
  } catch (error) {
    // The top cannot go, and so is not emptied either. Neither is a path that ends in a dot.
    if (!hasCode(error, 'ENOTEMPTY') && !hasCode(error, 'EPERM')) throw error;
  }
  if (!checked) yield* orElse(inspectAt(context, 'rmdir', path, checkTree), unlessMissing);
  for (let from: number | undefined = 0; from !== undefined;) {
    const start: number = from;
    const unlinking = context.access.write((writer) => unlinkSome(writer, path, start));
    const step = yield* orElse(unlinking, unlessMissing);
    for (const child of step?.inner ?? []) yield* removeTree(context, child, true);
    from = step?.next;
  }
  yield* removeEmpty();
}

function* checkTreeAndFiles(state: FileState, path: string): Task<void> {
  const entry = yield* resolve(state, path, 'slashed');
  yield* requireRemovableTree(state, entry);
  yield* requireRemovableFiles(entry);
}

/** Refuses a path that `rm` could not remove whole. Unlike `rm` itself, it looks at the flags of every file first. */
export function requireRemovablePath(context: Context, path: Path): Task<void> {
  return inspectAt(context, 'rm', path, checkTreeAndFiles);
}

function checkRemoveOptions(given: RemoveOptions | undefined): { recursive: boolean; force: boolean } {
  const { recursive, force, maxRetries = 0, retryDelay = 0 } = toOptions(given);
  toInteger(maxRetries, 'maxRetries');
  toInteger(retryDelay, 'retryDelay');
  return { recursive: toBoolean(recursive, 'recursive'), force: toBoolean(force, 'force') };
}

function* isDirectory(state: FileState, path: string): Task<boolean> {
  return (yield* resolve(state, path, 'slashed')).type === EntryType.DIRECTORY;
}

/** See {@link DirectoryCalls.mkdir}. */
export function* mkdir(
  context: Context,
  given: Path,
  givenOptions?: Parameters<DirectoryCalls['mkdir']>[1],
): Task<string | undefined> {
  const options = typeof givenOptions === 'object' ? toOptions(givenOptions) : { mode: givenOptions };
  const mode = Mode.DIRECTORY | (toMode(options.mode, 0o777) & Mode.PERMISSIONS);
  if (toBoolean(options.recursive, 'recursive')) {
    return yield* changeAt(context, 'mkdir', given, (writer, path) => makeDirectories(writer, path, mode));
  }
  return void (yield* changeAt(context, 'mkdir', given, (writer, path) => makeNode(writer, path, mode)));
}

/** See {@link DirectoryCalls.mkdtemp}. */
export function* mkdtemp(context: Context, given: Path, options?: AsText | AsBytes): Task<string | Bytes> {
  const encode = pathEncoder(options);
  const prefix = toPath(given, 'prefix');
  return encode(yield* changeAt(context, 'mkdtemp', `${prefix}XXXXXX`, (writer) => makeTemporary(writer, prefix)));
}

/** See {@link DirectoryCalls.rmdir}. */
export function* rmdir(context: Context, given: Path, options?: RemoveOptions): Task<void> {
  const path = toPath(given);
  const whole = checkRemoveOptions(options).recursive && (yield* inspectAt(context, 'stat', path, isDirectory));
  yield* whole ? removeTree(context, path) : changeAt(context, 'rmdir', path, removeDirectory);
}

/** See {@link DirectoryCalls.rm}. */
export function* rm(context: Context, given: Path, options?: RemoveOptions): Task<void> {
  const path = toPath(given);
  const { recursive, force } = checkRemoveOptions(options);
  const looking = inspectAt(context, 'lstat', path, isDirectory);
  const directory = yield* force ? orElse(looking, unlessMissing) : looking;
  if (directory === undefined) return;
  if (!directory) return yield* orElse(changeAt(context, 'unlink', path, unlink), unlessMissing);
  if (recursive) return yield* removeTree(context, path);
  throw new BtrfsError('ERR_FS_EISDIR', `'${path}' is a directory: set recursive`, { syscall: 'rm', path });
}
