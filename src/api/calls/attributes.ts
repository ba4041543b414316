import { BtrfsError, hasCode } from '../../base/errors.js';
import { changeFlagsAsCaller } from '../../files/access/attributes.js';
import { requireRights, Right } from '../../files/access/permissions.js';
import { inspectFile } from '../../files/data/read.js';
import type { Inode } from '../../files/inode/inode.js';
import { loadInode } from '../../files/inode/storage.js';
import type { Caller } from '../../files/memory/caller.js';
import { entryAt, resolveIfPresent, resolveInode } from '../../files/path/resolve.js';
import type { Follow } from '../../files/path/walk.js';
import type { FileState } from '../../files/state.js';
import { InodeFlag, Mode } from '../../format/inode-item.js';
import { unlessAborted } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import { type Change, modeChange, ownerChange, timesChange } from '../arguments/changes.js';
import { constants } from '../arguments/open-flags.js';
import { booleanOption, requireKnownOptions } from '../arguments/options.js';
import { type Path, requireLive, type Time, toInteger, toPath } from '../arguments/values.js';
import { changeInode, type Context, inCall, inspectAt, inspectInode } from '../context.js';
import { type BigIntStats, type StatCall, type StatOptions, type Stats, statsMaker } from '../handles/stats.js';
import { heedSignal } from '../handles/whole-file.js';

/** The flags of a file or directory, as `chattr` sets them. New files take the first three from their directory. @public */
export interface InodeFlags {
  /** Data is overwritten in place, without checksums or compression. On a file, it changes only while that is empty. */
  nodatacow: boolean;
  /** Data is compressed, whatever the mount says. */
  compress: boolean;
  /** Data is not compressed, unless the mount forces it. */
  nocompress: boolean;
  /** Data has no checksums. On a file, it changes only while that is empty. */
  nodatasum: boolean;
  /** Nothing about it can change, but these flags. */
  immutable: boolean;
  /** It can only be added to. */
  appendOnly: boolean;
}

/** The calls that read and set the attributes of a file. Those that begin with `l` do not follow a last symlink. @public */
export interface AttributeCalls {
  /** The attributes of a file. */
  stat: StatCall;
  /** The attributes of a file or a symlink. */
  lstat: StatCall;
  /** Rejects unless the caller could use the file in this way: `F_OK` (the default), or any of `R_OK`, `W_OK` and `X_OK`. */
  access(path: Path, mode?: number): Promise<void>;
  /** Sets the permissions. */
  chmod(path: Path, mode: number | string): Promise<void>;
  /** Always refused, as Node refuses it on Linux. */
  lchmod(path: Path, mode: number | string): Promise<void>;
  /** Sets the owner and group. -1 leaves either as it is. */
  chown(path: Path, uid: number, gid: number): Promise<void>;
  /** `chown` for a symlink itself. */
  lchown(path: Path, uid: number, gid: number): Promise<void>;
  /** Sets the times of access and modification. A `bigint` sets one to the nanosecond. */
  utimes(path: Path, atime: Time, mtime: Time): Promise<void>;
  /** `utimes` for a symlink itself. */
  lutimes(path: Path, atime: Time, mtime: Time): Promise<void>;
  /** The flags of a file or directory. */
  getFlags(path: Path): Promise<InodeFlags>;
  /** Sets or clears the flags that are given, and leaves the others. */
  setFlags(path: Path, flags: Partial<InodeFlags>): Promise<void>;
}

const FLAG_BITS: Record<keyof InodeFlags, number> = {
  nodatacow: InodeFlag.NODATACOW,
  compress: InodeFlag.COMPRESS,
  nocompress: InodeFlag.NOCOMPRESS,
  nodatasum: InodeFlag.NODATASUM,
  immutable: InodeFlag.IMMUTABLE,
  appendOnly: InodeFlag.APPEND,
};
const FLAG_NAMES = Object.keys(FLAG_BITS) as (keyof InodeFlags)[];

function flagsChange(flags: Partial<InodeFlags>): Change {
  requireKnownOptions(flags, FLAG_NAMES);
  let [set, clear] = [0, 0];
  for (const name of FLAG_NAMES) {
    if (flags[name] === undefined) continue;
    if (booleanOption(name, flags[name])) set |= FLAG_BITS[name];
    else clear |= FLAG_BITS[name];
  }
  return (writer, inode) => changeFlagsAsCaller(writer, inode, set, clear);
}

function* flagsOf(inode: Inode, caller: Caller): Task<InodeFlags> {
  yield* requireRights(caller, inode, Right.READ);
  const flags = {} as InodeFlags;
  for (const name of FLAG_NAMES) flags[name] = inode.has(FLAG_BITS[name]);
  return flags;
}

function requireAccess({ mount }: Context, inode: Inode, caller: Caller, mode: number): Task<void> {
  const isDirectory = inode.type === Mode.DIRECTORY;
  if (mode & constants.W_OK && (isDirectory || inode.type === Mode.FILE)) {
    if (mount.readOnly) throw new BtrfsError('EROFS', 'the volume is mounted read-only');
    if (caller.readOnly) throw new BtrfsError('EROFS', 'the view is read-only');
    inode.requireChangeable(InodeFlag.IMMUTABLE);
  }
  if (mode & constants.X_OK && !isDirectory && !(inode.item.mode & 0o111)) throw new BtrfsError('EACCES');
  return requireRights(caller, inode, mode);
}

/** Gives nothing for a missing file that the options allow, and null for one that a writer is halfway through. */
function* statUnlessLocked(
  state: FileState,
  path: string,
  follow: Follow,
  options: StatOptions | undefined,
): Task<Stats | BigIntStats | undefined | null> {
  const entry =
    options?.throwIfNoEntry === false
      ? yield* resolveIfPresent(state, path, follow)
      : entryAt(yield* state.paths.locate(path, follow));
  if (!entry) return undefined;
  const inode = yield* loadInode(entry);
  return inode.subvolume.isLocked(inode.id) ? null : yield* statsMaker(options)(inode);
}

function* statAt(
  { access }: Context,
  syscall: string,
  given: Path,
  follow: Follow,
  options: StatOptions | undefined,
): Task<Stats | BigIntStats | undefined> {
  const path = toPath(given);
  const signal = options?.signal;
  const mayBeMissing = options?.throwIfNoEntry === false;
  requireLive(signal);
  try {
    let stats = yield* unlessAborted(
      access.read((state) => statUnlessLocked(state, path, follow, options)),
      signal,
    );
    if (stats === null) {
      const find = (state: FileState): Task<Inode> => resolveInode(state, path, follow);
      stats = yield* unlessAborted(inspectFile(access, find, 0, Infinity, statsMaker(options)), signal);
    }
    if (signal) yield* heedSignal(signal);
    return stats;
  } catch (error) {
    // As in Node, only `stat` takes a file on the way for a missing entry.
    if (mayBeMissing && (hasCode(error, 'ENOENT') || (follow === 'follow' && hasCode(error, 'ENOTDIR'))))
      return undefined;
    throw inCall(error, { syscall, path });
  }
}

/** See {@link AttributeCalls.stat}. */
export function stat(context: Context, path: Path, options?: StatOptions): Task<Stats | BigIntStats | undefined> {
  return statAt(context, 'stat', path, 'follow', options);
}

/** See {@link AttributeCalls.lstat}. */
export function lstat(context: Context, path: Path, options?: StatOptions): Task<Stats | BigIntStats | undefined> {
  return statAt(context, 'lstat', path, 'slashed', options);
}

/** Whether a path leads to anything. */
export function* exists(context: Context, path: Path): Task<boolean> {
  return (
    (yield* inspectAt(context, 'access', path, (state, at) => resolveIfPresent(state, at, 'follow'))) !== undefined
  );
}

/** See {@link AttributeCalls.lchmod}. */
// eslint-disable-next-line require-yield -- a call throws only once it is driven
export function* lchmod(): Task<void> {
  throw new BtrfsError('ERR_METHOD_NOT_IMPLEMENTED', 'a symlink has no mode of its own, as on Linux');
}

/** See {@link AttributeCalls.access}. */
export function* access(context: Context, path: Path, given?: number): Task<void> {
  const mode = toInteger(given ?? constants.F_OK, 'mode', 0, 7);
  yield* inspectInode(context, 'access', path, 'follow', (inode, caller) =>
    requireAccess(context, inode, caller, mode),
  );
}

/** See {@link AttributeCalls.chmod}. */
export function* chmod(context: Context, path: Path, mode: number | string): Task<void> {
  yield* changeInode(context, 'chmod', path, 'follow', modeChange(mode));
}

/** See {@link AttributeCalls.chown}. */
export function* chown(context: Context, path: Path, uid: number, gid: number): Task<void> {
  yield* changeInode(context, 'chown', path, 'follow', ownerChange(uid, gid));
}

/** See {@link AttributeCalls.lchown}. */
export function* lchown(context: Context, path: Path, uid: number, gid: number): Task<void> {
  yield* changeInode(context, 'lchown', path, 'slashed', ownerChange(uid, gid));
}

/** See {@link AttributeCalls.utimes}. */
export function* utimes(context: Context, path: Path, atime: Time, mtime: Time): Task<void> {
  yield* changeInode(context, 'utime', path, 'follow', timesChange(atime, mtime, context.mount.environment.now()));
}

/** See {@link AttributeCalls.lutimes}. */
export function* lutimes(context: Context, path: Path, atime: Time, mtime: Time): Task<void> {
  yield* changeInode(context, 'lutime', path, 'slashed', timesChange(atime, mtime, context.mount.environment.now()));
}

/** See {@link AttributeCalls.getFlags}. */
export function getFlags(context: Context, path: Path): Task<InodeFlags> {
  return inspectInode(context, 'getflags', path, 'follow', flagsOf);
}

/** See {@link AttributeCalls.setFlags}. */
export function* setFlags(context: Context, path: Path, flags: Partial<InodeFlags>): Task<void> {
  yield* changeInode(context, 'setflags', path, 'follow', flagsChange(flags));
}
