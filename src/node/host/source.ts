// A host's files are read with synchronous calls, which cost a fraction of the others. The importer paces them.

import { awaited } from '../../task/future.js';
import { pace } from '../../task/scheduler.js';
import { DONE, ready, type Task } from '../../task/task.js';
import {
  type BigIntStats,
  closeSync,
  constants,
  lstatSync,
  openSync,
  readdirSync,
  readlinkSync,
  readSync,
  realpathSync,
} from 'node:fs';
import { timestampOfNanoseconds } from '../../base/environment.js';
import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { decodeText } from '../../base/text.js';
import { fromStatDevice } from '../../format/device-number.js';
import { Mode } from '../../format/inode-item.js';
import { joinPath, type Omit, type TreeEntry, type TreeSource, wholeFile } from '../../jobs/archive/entry.js';
import { identityOf, onHost } from './paths.js';
import { HostXattrs } from './xattrs.js';

/** A file that has become a symlink or a FIFO since it was listed must neither be followed nor waited for. */
const OPEN_FLAGS = constants.O_RDONLY | (constants.O_NOFOLLOW ?? 0) | (constants.O_NONBLOCK ?? 0);

interface Found {
  readonly path: string;
  readonly stats: BigIntStats;
  readonly linkTo: string | undefined;
}

/** Each directory before what it holds, and names in the order of their bytes, whatever the host's order is. */
function* walk(top: string, excluded: ReadonlySet<string>): Generator<Found, undefined> {
  const firstNames = new Map<string, string>();
  const waiting = [''];
  for (let path; (path = waiting.pop()) !== undefined;) {
    const full = joinPath(top, path);
    const stats = onHost('lstat', full, (file) => lstatSync(file, { bigint: true }));
    const identity = identityOf(stats);
    if (excluded.has(identity)) continue;
    const isDirectory = stats.isDirectory();
    const linkTo = firstNames.get(identity);
    if (linkTo === undefined && stats.nlink > 1 && !isDirectory) firstNames.set(identity, path);
    yield { path, stats, linkTo };
    if (!isDirectory) continue;
    const names = onHost('scandir', full, (directory) => readdirSync(directory, 'latin1'));
    for (const name of names.sort().reverse()) {
      waiting.push(joinPath(path, /[\x80-\xff]/.test(name) ? decodeText(Buffer.from(name, 'latin1')) : name));
    }
  }
  return undefined;
}

function dataSize({ stats, linkTo }: Found): number {
  return stats.isFile() && linkTo === undefined ? Number(stats.size) : 0;
}

/** A host's directory tree, or one file. */
export class HostTree implements TreeSource {
  /** Node cannot ask where the holes are. */
  readonly findsHoles = true;
  private readonly found: Generator<Found, undefined>;
  private file?: { readonly path: string; readonly fd: number };
  private done = 0;

  private constructor(
    private readonly top: string,
    excluded: ReadonlySet<string>,
    private readonly xattrs: HostXattrs,
    private readonly total: number,
  ) {
    this.found = walk(top, excluded);
  }

  /** `excluded` holds the identities of files to pass over, and may still gain some. */
  static *open(path: string, withXattrs: boolean, excluded: ReadonlySet<string>, omit: Omit, job: Job): Task<HostTree> {
    const top = decodeText(onHost('open', path, (given) => realpathSync.native(given, 'buffer')));
    const isDirectory = onHost('lstat', top, (file) => lstatSync(file).isDirectory());
    const xattrs = yield* awaited(HostXattrs.read(top, isDirectory, withXattrs, omit, job.signal));
    let total = 0;
    for (const found of job.onProgress ? walk(top, excluded) : []) {
      total += dataSize(found);
      yield* pace();
      throwIfAborted(job.signal);
    }
    return new HostTree(top, excluded, xattrs, total);
  }

  next(): Task<TreeEntry | undefined> {
    return ready(this.nextEntry());
  }

  private nextEntry(): TreeEntry | undefined {
    this.close();
    const found = this.found.next().value;
    if (!found) return undefined;
    const { path, stats, linkTo } = found;
    const full = joinPath(this.top, path);
    const { mode, xattrs } = this.xattrs.describe(path, stats);
    const type = mode & Mode.TYPE_MASK;
    const size = dataSize(found);
    if (size > 0) this.file = { path: full, fd: onHost('open', full, (file) => openSync(file, OPEN_FLAGS)) };
    return {
      path,
      mode,
      uid: Number(stats.uid),
      gid: Number(stats.gid),
      atime: timestampOfNanoseconds(stats.atimeNs),
      mtime: timestampOfNanoseconds(stats.mtimeNs),
      size,
      ranges: wholeFile(size),
      rdev:
        type === Mode.BLOCK_DEVICE || type === Mode.CHARACTER_DEVICE
          ? fromStatDevice(Number(BigInt.asUintN(32, stats.rdev)))
          : 0,
      target:
        type === Mode.SYMLINK
          ? decodeText(onHost('readlink', full, (link) => readlinkSync(link, 'buffer')))
          : undefined,
      linkTo,
      xattrs,
    };
  }

  read(into: Uint8Array): Task<void> {
    const { path, fd } = this.file as NonNullable<HostTree['file']>;
    onHost('read', path, () => {
      for (let at = 0, count; at < into.length; at += count) {
        count = readSync(fd, into, at, into.length - at, null);
        if (count === 0) throw new BtrfsError('EIO', 'the file shrank while it was read', { syscall: 'read', path });
      }
    });
    this.done += into.length;
    return DONE;
  }

  progress(): { done: number; total: number } {
    return { done: this.done, total: Math.max(this.done, this.total) };
  }

  close(): void {
    if (this.file) closeSync(this.file.fd);
    this.file = undefined;
  }
}
