import { BtrfsError, hasCode } from '../../base/errors.js';
import { makeDirectories, makeNode } from '../../files/directory/create.js';
import { locate, resolve } from '../../files/path/walk.js';
import { requireRemovableFiles, requireRemovableTree } from '../../files/path/removable-tree.js';
import { removeDirectory, unlink } from '../../files/directory/remove.js';
import type { FileState, Writer } from '../../files/state.js';
import { EntryType } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import { type Path, toBoolean, toInteger, toMode, toOptions, toPath } from '../arguments/values.js';
import { call, changeAt, type Context, inspectAt } from '../context.js';
import { listAt } from './listing.js';
import { type PathCall, pathCall } from './names.js';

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

async function makeTemporary(writer: Writer, prefix: string): Promise<string> {
  const random = new Uint8Array(6);
  for (let attempt = 1; ; attempt++) {
    writer.state.services.environment.fillRandom(random);
    const suffix = Array.from(random, (byte) => TEMPORARY_CHARACTERS[byte % TEMPORARY_CHARACTERS.length]);
    const path = prefix + suffix.join('');
    if (attempt < TEMPORARY_ATTEMPTS && (await locate(writer.state, path, 'never')).entry) continue;
    await makeNode(writer, path, Mode.DIRECTORY | 0o700);
    return path;
  }
}

/** Another call may have removed it first. */
function unlessGone(error: unknown): undefined {
  if (!hasCode(error, 'ENOENT')) throw error;
}

/** Unlinks the files among some entries of a directory. Gives the directories among them, and the index to go on from. */
async function unlinkSome(writer: Writer, path: string, from: number): Promise<{ inner: string[]; next?: number }> {
  const entries = await listAt(writer.state, path, from, NAMES_PER_STEP);
  const inner: string[] = [];
  for (const { name, type } of entries) {
    const child = `${path}/${name}`;
    if (type === EntryType.DIRECTORY) inner.push(child);
    else await call('unlink', child, () => unlink(writer, child));
    writer.markWhole();
  }
  return { inner, next: entries.length < NAMES_PER_STEP ? undefined : entries[NAMES_PER_STEP - 1].index + 1 };
}

async function removeTree(context: Context, path: string, checked = false): Promise<void> {
  const removeEmpty = (): Promise<void> => changeAt(context, 'rmdir', path, removeDirectory).catch(unlessGone);
  try {
    return await removeEmpty();
  } catch (error) {
    // The top cannot go, and so is not emptied either. Neither is a path that ends in a dot.
    if (!hasCode(error, 'ENOTEMPTY') && !hasCode(error, 'EPERM')) throw error;
  }
  if (!checked) {
    const check = async (state: FileState): Promise<void> => requireRemovableTree(state, await resolve(state, path));
    await inspectAt(context, 'rmdir', path, check).catch(unlessGone);
  }
  for (let from: number | undefined = 0; from !== undefined;) {
    const start: number = from;
    const step = await context.access.write((writer) => unlinkSome(writer, path, start)).catch(unlessGone);
    for (const child of step?.inner ?? []) await removeTree(context, child, true);
    from = step?.next;
  }
  await removeEmpty();
}

/** Refuses a path that `rm` could not remove whole. Unlike `rm` itself, it looks at the flags of every file first. */
export function requireRemovablePath(context: Context, given: Path): Promise<void> {
  return inspectAt(context, 'rm', given, async (state, path) => {
    const entry = await resolve(state, path, 'slashed');
    await requireRemovableTree(state, entry);
    await requireRemovableFiles(entry);
  });
}

function checkRemoveOptions(given: RemoveOptions | undefined): { recursive: boolean; force: boolean } {
  const { recursive, force, maxRetries = 0, retryDelay = 0 } = toOptions(given);
  toInteger(maxRetries, 'maxRetries');
  toInteger(retryDelay, 'retryDelay');
  return { recursive: toBoolean(recursive, 'recursive'), force: toBoolean(force, 'force') };
}

export function directoryCalls(context: Context): DirectoryCalls {
  const typeAt = (syscall: string, path: string): Promise<number> =>
    inspectAt(context, syscall, path, async (state) => (await resolve(state, path, 'slashed')).type);

  return {
    async mkdir(given, givenOptions) {
      const options = typeof givenOptions === 'object' ? toOptions(givenOptions) : { mode: givenOptions };
      const mode = Mode.DIRECTORY | (toMode(options.mode, 0o777) & Mode.PERMISSIONS);
      if (toBoolean(options.recursive, 'recursive')) {
        return changeAt(context, 'mkdir', given, (writer, path) => makeDirectories(writer, path, mode));
      }
      return void (await changeAt(context, 'mkdir', given, (writer, path) => makeNode(writer, path, mode)));
    },
    mkdtemp: pathCall((given) => {
      const prefix = toPath(given, 'prefix');
      return changeAt(context, 'mkdtemp', `${prefix}XXXXXX`, (writer) => makeTemporary(writer, prefix));
    }),
    async rmdir(given, options) {
      const path = toPath(given);
      const whole = checkRemoveOptions(options).recursive && (await typeAt('stat', path)) === EntryType.DIRECTORY;
      await (whole ? removeTree(context, path) : changeAt(context, 'rmdir', path, removeDirectory));
    },
    async rm(given, options) {
      const path = toPath(given);
      const { recursive, force } = checkRemoveOptions(options);
      const type = await typeAt('lstat', path).catch(force ? unlessGone : undefined);
      if (type === undefined) return;
      if (type !== EntryType.DIRECTORY) return changeAt(context, 'unlink', path, unlink).catch(unlessGone);
      if (recursive) return removeTree(context, path);
      throw new BtrfsError('ERR_FS_EISDIR', `'${path}' is a directory: set recursive`, { syscall: 'rm', path });
    },
  };
}
