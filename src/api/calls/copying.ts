import { allocateBytes } from '#platform';
import { MiB } from '../../base/size.js';
import { setModeAsCaller } from '../../files/access/attributes.js';
import { requireRights, Right } from '../../files/access/permissions.js';
import { type SharedRange, Unshareable } from '../../files/data/reflink.js';
import type { Inode } from '../../files/inode/inode.js';
import { modeOfCopy } from '../../files/inode/xattrs.js';
import { actsAsOwner } from '../../files/memory/caller.js';
import { cloneFile, openExisting } from '../../files/path/operations.js';
import { resolveInode } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import { constants, type OpenFlags, READING, REPLACING, toOpenFlags } from '../arguments/open-flags.js';
import { type Path, toInteger, toOptions, toPath } from '../arguments/values.js';
import { call, changeBetween, type Context } from '../context.js';
import type { OpenFile } from '../handles/open-file.js';
import { withOpenFile } from './contents.js';

/** The code that reflinks and dedupes ranges. */
export const rangeSharingCode = new OnDemand(() => import('../../files/data/share-range.js'));

/** How `cp` copies. @public */
export interface CopyOptions {
  /** Copies directories with all that they hold. */
  recursive?: boolean;
  /** Replaces files that exist: true by default. */
  force?: boolean;
  /** Without `force`, a file or directory that exists is an error and is not passed over. */
  errorOnExist?: boolean;
  /** Copies what symlinks lead to. */
  dereference?: boolean;
  /** Keeps relative symlink targets as they are. By default they are made absolute, as in Node. */
  verbatimSymlinks?: boolean;
  /** Gives copied files the times of their sources. */
  preserveTimestamps?: boolean;
  /** The mode for `copyFile`. */
  mode?: number;
  /** Tells whether to copy a path. */
  filter?(source: string, target: string): boolean | Promise<boolean>;
}

/** The calls that copy files, or let them share their data. @public */
export interface CopyCalls {
  /**
   * Copies a file by reflink, and byte by byte only between a file with checksums and one without. `mode` takes
   * `COPYFILE_EXCL`, and `COPYFILE_FICLONE_FORCE` to refuse the second way.
   */
  copyFile(source: Path, target: Path, mode?: number): Promise<void>;
  /** Copies a file or, with `recursive`, a tree, as `copyFile` does. */
  cp(source: Path, target: Path, options?: CopyOptions): Promise<void>;
  /** Makes or replaces `target` with the data of `source`, shared. With a range, `target` must exist and keeps the rest. */
  reflink(source: Path, target: Path, range?: SharedRange): Promise<void>;
  /**
   * Shares a range (by default all of `source`) if its bytes are equal. Gives how many are now shared, or 0. `target`
   * may lie in a read-only subvolume, but while a send reads that, the call fails with `EAGAIN`.
   */
  dedupe(source: Path, target: Path, range?: SharedRange): Promise<number>;
}

const CREATING = toOpenFlags('wx');
const WHOLE_FILE: SharedRange = { sourceOffset: 0, targetOffset: 0, length: 0 };

function toRange(given: SharedRange): SharedRange {
  const { sourceOffset, targetOffset, length } = toOptions(given);
  return {
    sourceOffset: toInteger(sourceOffset, 'sourceOffset'),
    targetOffset: toInteger(targetOffset, 'targetOffset'),
    length: toInteger(length, 'length'),
  };
}

function* findSource(state: FileState, path: string): Task<Inode> {
  const source = yield* resolveInode(state, path);
  yield* requireRights(state.caller, source, Right.READ);
  return source;
}

function* findBoth({ state }: Writer, sourcePath: string, targetPath: string): Task<[Inode, Inode]> {
  const source = yield* findSource(state, sourcePath);
  const target = yield* resolveInode(state, targetPath);
  return [source, target.is(source) ? source : target];
}

function* reflinkPart(writer: Writer, sourcePath: string, targetPath: string, range: SharedRange): Task<void> {
  const [source, target] = yield* findBoth(writer, sourcePath, targetPath);
  yield* requireRights(writer.state.caller, target, Right.WRITE);
  yield* (yield* rangeSharingCode).reflinkRange(writer, source, target, range);
}

function* dedupePart(writer: Writer, sourcePath: string, targetPath: string, range: SharedRange): Task<number> {
  const [source, target] = yield* findBoth(writer, sourcePath, targetPath);
  const { caller } = writer.state;
  if (!actsAsOwner(caller, target.item)) yield* requireRights(caller, target, Right.WRITE);
  return yield* (yield* rangeSharingCode).dedupeRange(writer, source, target, range);
}

function* reflinkWhole(writer: Writer, sourcePath: string, targetPath: string): Task<void> {
  const source = yield* findSource(writer.state, sourcePath);
  yield* cloneFile(writer, source, targetPath, REPLACING, (yield* modeOfCopy(source)) & 0o777);
}

function* cloneWithMode(writer: Writer, sourcePath: string, targetPath: string, flags: OpenFlags): Task<void> {
  const source = yield* openExisting(writer.state, sourcePath, READING);
  yield* cloneFile(writer, source, targetPath, flags, yield* modeOfCopy(source), true);
}

function* fillCopy(source: OpenFile, target: OpenFile, mode: number): Task<void> {
  yield* target.change('fchmod', (writer, inode) => setModeAsCaller(writer, inode, mode));
  for (let data; (data = yield* source.read(undefined, 4 * MiB, allocateBytes)).length > 0;) {
    yield* target.write(undefined, data);
  }
}

function* copyBytes(source: OpenFile, targetPath: string, flags: OpenFlags): Task<void> {
  const mode = yield* source.inspect('fstat', modeOfCopy);
  yield* withOpenFile(source.context, targetPath, flags, mode, (target) => fillCopy(source, target, mode));
}

function* cloneOrCopy(context: Context, sourcePath: string, targetPath: string, mode: number): Task<void> {
  const flags = mode & constants.COPYFILE_EXCL ? CREATING : REPLACING;
  try {
    yield* context.access.write((writer) => cloneWithMode(writer, sourcePath, targetPath, flags));
  } catch (error) {
    if (!(error instanceof Unshareable) || mode & constants.COPYFILE_FICLONE_FORCE) throw error;
    yield* withOpenFile(context, sourcePath, READING, undefined, (source) => copyBytes(source, targetPath, flags));
  }
}

/** See {@link CopyCalls.copyFile}. */
export function* copyFile(context: Context, givenSource: Path, givenTarget: Path, givenMode?: number): Task<void> {
  const [source, target] = [toPath(givenSource, 'src'), toPath(givenTarget, 'dest')];
  const mode = toInteger(givenMode ?? 0, 'mode', 0, 7);
  yield* call('copyfile', source, () => cloneOrCopy(context, source, target, mode), target);
}

/** See {@link CopyCalls.reflink}. */
export function* reflink(context: Context, source: Path, target: Path, given?: SharedRange): Task<void> {
  if (!given) return yield* changeBetween(context, 'reflink', source, target, reflinkWhole);
  const range = toRange(given);
  yield* changeBetween(context, 'reflink', source, target, (writer, from, to) => reflinkPart(writer, from, to, range));
}

/** See {@link CopyCalls.dedupe}. */
export function* dedupe(context: Context, source: Path, target: Path, given?: SharedRange): Task<number> {
  const range = toRange(given ?? WHOLE_FILE);
  return yield* changeBetween(context, 'dedupe', source, target, (writer, from, to) =>
    dedupePart(writer, from, to, range),
  );
}
