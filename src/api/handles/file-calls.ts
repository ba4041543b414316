// The operations on an open file. `FileHandle` documents them.

import { BtrfsError } from '../../base/errors.js';
import { truncateFile } from '../../files/data/truncate.js';
import type { Inode } from '../../files/inode/inode.js';
import type { Writer } from '../../files/state.js';
import { InodeFlag } from '../../format/inode-item.js';
import { unlessAborted } from '../../task/concurrency.js';
import { type Loaded, OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import { modeChange, ownerChange, timesChange } from '../arguments/changes.js';
import { requireLive, type Time, toBoolean, toInteger, toOptions, toSize, wrongValue } from '../arguments/values.js';
import type { OpenFile } from './open-file.js';
import { type BigIntStats, type StatOptions, type Stats, statsMaker } from './stats.js';
import { allocateWhole, heedSignal } from './whole-file.js';

/** The code that preallocates, punches holes and zeroes ranges. */
export const fallocateCode = new OnDemand(() => import('../../files/data/allocate.js'));

/** The code that finds data and holes. */
export const seekCode = new OnDemand(() => import('../../files/data/seek.js'));

export { readEncoded, writeEncoded } from './encoded.js';

/** Where in a file a transfer begins, if not at the file's own position, and what cancels it. */
export interface Transfer {
  readonly position?: number;
  readonly signal?: AbortSignal;
}

/** Fills `into` as far as the file goes, and gives the count. */
export function* read(file: OpenFile, into: Uint8Array, { position, signal }: Transfer): Task<number> {
  const part = (count: number): Uint8Array => (count === into.length ? into : into.subarray(0, count));
  return (yield* file.read(position, into.length, part, signal)).length;
}

/** The bytes from the file's position to its end. */
export function* readRest(file: OpenFile, { signal }: Transfer): Task<Uint8Array> {
  const data = yield* file.read(undefined, Infinity, allocateWhole, signal);
  if (signal) yield* heedSignal(signal);
  return data;
}

/** Writes all of `data`, or nothing. */
export function write(file: OpenFile, data: Uint8Array, { position, signal }: Transfer): Task<void> {
  return file.write(position, data, signal);
}

/** Sets the size. */
export function* truncate(file: OpenFile, size?: number): Task<void> {
  const length = toSize(size);
  yield* file.change('ftruncate', (writer, inode) => {
    file.requireWritable('EINVAL');
    inode.requireChangeable(InodeFlag.APPEND);
    return truncateFile(writer, inode, length);
  });
}

function* fallocate(
  file: OpenFile,
  offset: number,
  length: number,
  forbiddenFlags: number | undefined,
  work: (code: Loaded<typeof fallocateCode>, writer: Writer, inode: Inode) => Task<void>,
): Task<void> {
  toInteger(offset, 'offset');
  toInteger(length, 'length');
  yield* file.change('fallocate', (writer, inode) => {
    if (length === 0) throw new BtrfsError('EINVAL', 'the range is empty');
    file.requireWritable();
    inode.requireChangeable(forbiddenFlags);
    return fallocateCode.use((code) => work(code, writer, inode));
  });
}

/** Gives the holes in a range space of their own. */
export function* allocate(
  file: OpenFile,
  offset: number,
  length: number,
  options?: { keepSize?: boolean },
): Task<void> {
  const keepSize = toBoolean(toOptions(options).keepSize, 'keepSize');
  yield* fallocate(file, offset, length, InodeFlag.IMMUTABLE, (code, writer, inode) =>
    code.preallocate(writer, inode, offset, length, keepSize),
  );
}

/** Frees a range. */
export function punchHole(file: OpenFile, offset: number, length: number): Task<void> {
  return fallocate(file, offset, length, undefined, (code, writer, inode) =>
    code.punchHole(writer, inode, offset, length),
  );
}

/** Makes a range read as zeros, with space of its own. */
export function* zeroRange(
  file: OpenFile,
  offset: number,
  length: number,
  options?: { keepSize?: boolean },
): Task<void> {
  const keepSize = toBoolean(toOptions(options).keepSize, 'keepSize');
  yield* fallocate(file, offset, length, undefined, (code, writer, inode) =>
    code.zeroRange(writer, inode, offset, length, keepSize),
  );
}

/** The offset of the next data or hole. */
export function* seek(file: OpenFile, offset: number, whence: 'data' | 'hole'): Task<number> {
  toInteger(offset, 'offset');
  if (whence !== 'data' && whence !== 'hole') throw wrongValue('whence', "'data' or 'hole'", whence);
  return yield* file.inspect('lseek', (inode) => {
    inode.requireFile();
    return seekCode.use(({ seekInFile }) => seekInFile(inode, offset, whence));
  });
}

/** The file's attributes. */
export function* stat(file: OpenFile, options?: StatOptions): Task<Stats | BigIntStats> {
  const signal = options?.signal;
  requireLive(signal);
  const stats = yield* unlessAborted(file.inspect('fstat', statsMaker(options)), signal);
  if (signal) yield* heedSignal(signal);
  return stats;
}

/** Sets the permissions. */
export function* chmod(file: OpenFile, mode: number | string): Task<void> {
  yield* file.change('fchmod', modeChange(mode));
}

/** Sets the owner and group. */
export function* chown(file: OpenFile, uid: number, gid: number): Task<void> {
  yield* file.change('fchown', ownerChange(uid, gid));
}

/** Sets the times of access and modification. */
export function* utimes(file: OpenFile, atime: Time, mtime: Time): Task<void> {
  yield* file.change('futime', timesChange(atime, mtime, file.context.mount.environment.now()));
}

/** Makes the file durable. */
export function sync(file: OpenFile, options?: Transfer): Task<void> {
  return file.sync('fsync', options?.signal);
}

/** The same, under another name in errors. */
export function datasync(file: OpenFile): Task<void> {
  return file.sync('fdatasync');
}
