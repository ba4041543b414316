// Every operation of a backend, as it runs on a mount of this thread.

import { BtrfsError } from '../../base/errors.js';
import type { Task } from '../../task/task.js';
import type { Path } from '../arguments/values.js';
import { exists } from '../calls/attributes.js';
import { openPath } from '../calls/contents.js';
import { type ListingOptions, openDirectory } from '../calls/listing.js';
import { SUBVOLUME_CALLS } from '../calls/subvolumes.js';
import { PATH_CALLS } from '../calls/table.js';
import { awaitNotices as awaitNoticesOf, openWatch, type Seen, type Watching } from '../calls/watch.js';
import type { Dirent } from '../handles/dirent.js';
import * as fileCalls from '../handles/file-calls.js';
import { directoryClosed } from '../handles/open-directory.js';
import type { OpenFile } from '../handles/open-file.js';
import type { OpenThings } from './open-things.js';

// eslint-disable-next-line require-yield -- an operation throws only once it is driven
function* refuseDescriptor(syscall: string): Task<never> {
  throw new BtrfsError('EBADF', 'file closed', { syscall });
}

/** An operation on an open file, as one on its descriptor. */
function onFile<Args extends unknown[], T>(syscall: string, call: (file: OpenFile, ...args: Args) => Task<T>) {
  return (things: OpenThings, fd: number, ...args: Args): Task<T> => {
    const file = things.file(fd);
    return file ? call(file, ...args) : refuseDescriptor(syscall);
  };
}

function* open(
  { context, files }: OpenThings,
  path: Path,
  flags?: string | number,
  mode?: number | string,
  options?: { signal?: AbortSignal },
): Task<number> {
  return files.add(yield* openPath(context, path, flags, mode, options));
}

function* close(things: OpenThings, fd: number): Task<void> {
  const file = things.file(fd) ?? (yield* refuseDescriptor('close'));
  try {
    yield* file.close();
  } finally {
    things.files.delete(fd);
  }
}

function* opendir({ context, directories }: OpenThings, path: Path, options?: ListingOptions<unknown>): Task<number> {
  return directories.add(yield* openDirectory(context, path, options));
}

function* readEntry({ directories }: OpenThings, id: number): Task<Dirent<unknown> | null> {
  const directory = directories.get(id);
  if (!directory) throw directoryClosed();
  return yield* directory.read();
}

function* closedir({ directories }: OpenThings, id: number): Task<void> {
  const directory = directories.get(id);
  if (!directory) throw directoryClosed();
  directories.delete(id);
  yield* directory.close();
}

function* watch({ context, watches }: OpenThings, path: Path, options: Watching): Task<number> {
  return watches.add(yield* openWatch(context, path, options));
}

function* awaitNotices({ watches }: OpenThings, id: number): Task<Seen> {
  const watched = watches.get(id);
  return watched ? yield* awaitNoticesOf(watched) : { notices: [], overflowed: false };
}

// eslint-disable-next-line require-yield -- an operation does nothing until it is driven
function* unwatch({ context, watches }: OpenThings, id: number): Task<void> {
  const watched = watches.get(id);
  watches.delete(id);
  if (watched) context.mount.watchers.end(watched);
}

type SubvolumeOperations = {
  [Name in keyof typeof SUBVOLUME_CALLS as `subvolumes.${Name}`]: (typeof SUBVOLUME_CALLS)[Name];
};

/** The operations that open something, or work on what is open. */
export const ON_OPEN_THINGS = {
  open,
  close,
  read: onFile('read', fileCalls.read),
  readRest: onFile('fstat', fileCalls.readRest),
  write: onFile('write', fileCalls.write),
  fstat: onFile('fstat', fileCalls.stat),
  fchmod: onFile('fchmod', fileCalls.chmod),
  fchown: onFile('fchown', fileCalls.chown),
  futimes: onFile('futime', fileCalls.utimes),
  ftruncate: onFile('ftruncate', fileCalls.truncate),
  fsync: onFile('fsync', fileCalls.sync),
  fdatasync: onFile('fdatasync', fileCalls.datasync),
  allocate: onFile('fallocate', fileCalls.allocate),
  punchHole: onFile('fallocate', fileCalls.punchHole),
  zeroRange: onFile('fallocate', fileCalls.zeroRange),
  seek: onFile('lseek', fileCalls.seek),
  readEncoded: onFile('read', fileCalls.readEncoded),
  writeEncoded: onFile('write', fileCalls.writeEncoded),
  opendir,
  readEntry,
  closedir,
  watch,
  awaitNotices,
  unwatch,
};

const ON_SUBVOLUMES = Object.fromEntries(
  Object.entries(SUBVOLUME_CALLS).map(([name, call]) => [`subvolumes.${name}`, call]),
) as SubvolumeOperations;

/** The operations by name. Those of {@link ON_OPEN_THINGS} take those things first, and the others a context. */
export const OPERATIONS: typeof PATH_CALLS & { exists: typeof exists } & SubvolumeOperations & typeof ON_OPEN_THINGS = {
  ...PATH_CALLS,
  exists,
  ...ON_SUBVOLUMES,
  ...ON_OPEN_THINGS,
};
