// Nothing is written through a symlink: each file is made exclusively, in a directory that was made or checked here,
// and no directory is ever replaced. The names themselves were validated when their tree blocks were read.

import {
  chmodSync,
  closeSync,
  fchmodSync,
  fchownSync,
  fstatSync,
  ftruncateSync,
  futimesSync,
  lchownSync,
  linkSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  openSync,
  readdirSync,
  realpathSync,
  symlinkSync,
  unlinkSync,
  write,
  writeSync,
} from 'node:fs';
import { promisify } from 'node:util';
import type { Timestamp } from '../../base/environment.js';
import { BtrfsError } from '../../base/errors.js';
import { KiB } from '../../base/size.js';
import { decodeText } from '../../base/text.js';
import { Mode } from '../../format/inode-item.js';
import { modeWithoutXattrs } from '../../jobs/archive/dropped-acls.js';
import { joinPath, type Omit, type TreeEntry } from '../../jobs/archive/entry.js';
import type { ExportPart } from '../../jobs/archive/export.js';
import { hostCode, hostError } from '../host-error.js';
import { hostPath, identityOf, isValidOnWindows, onHost } from './paths.js';

const KINDS: Record<number, string | undefined> = {
  [Mode.BLOCK_DEVICE]: 'a device node',
  [Mode.CHARACTER_DEVICE]: 'a device node',
  [Mode.FIFO]: 'a FIFO',
  [Mode.SOCKET]: 'a socket',
};
const PRIVATE = 0o700;
/** From this size on a write is worth a trip to the thread pool, while this thread verifies the next batch. */
const LARGE_PIECE = 512 * KiB;
const writeAsync = promisify(write);

/**
 * As text, since Node takes a negative number for now. Node 20 cuts to microseconds, towards 0, so a time that a number
 * cannot hold aims at the middle of one.
 */
function hostTime({ seconds, nanoseconds }: Timestamp): string | number {
  const microseconds = Math.floor(nanoseconds / 1000);
  let time = seconds + microseconds / 1e6;
  if ((time - seconds) * 1e6 !== microseconds) time = seconds + (microseconds + (seconds < 0 ? -0.5 : 0.5)) / 1e6;
  return time < 0 ? String(time) : time;
}

/** What the host gave a file that was made with the mode `asked`. It depends on the umask and on the directory. */
interface Birth {
  readonly asked: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
}

/** Writes an exported tree into a host's directory. As in tar, files replace what is in their way. */
export class HostSink {
  private readonly directories: TreeEntry[] = [];
  /** The directories that were made here, which nobody else can enter yet, each with its latest file's birth. */
  private readonly made = new Map<string, Birth | undefined>();
  private fd?: number;
  /** Of the open file, if it is known. */
  private birth?: Birth;
  private readonly givesOwners = process.geteuid?.() === 0;
  private ownersReported = false;

  constructor(
    private top: string,
    /** The identities of the image files that are being read. */
    private readonly images: ReadonlySet<string>,
    private readonly omit: Omit,
  ) {}

  add(given: ExportPart): Promise<void> | void {
    const { xattrs, mode } = given.entry;
    const part =
      xattrs.size > 0 ? { ...given, entry: { ...given.entry, mode: modeWithoutXattrs(mode, xattrs) } } : given;
    const { entry } = part;
    const type = entry.mode & Mode.TYPE_MASK;
    const refusal = this.refusal(entry, type);
    if (refusal) return part.first ? this.omit(entry.path, refusal) : undefined;
    if (part.first && entry.xattrs.size > 0) {
      this.omit(entry.path, `xattrs were left out, as Node cannot set them: ${[...entry.xattrs.keys()].join(', ')}`);
    }
    if (type === Mode.DIRECTORY) return entry.path === '' ? this.makeTop(entry) : this.makeDirectory(entry);
    const { linkTo, target } = entry;
    const path = joinPath(this.top, entry.path);
    // Elsewhere than on Linux, link would follow a symlink.
    if (linkTo !== undefined && (target === undefined || process.platform === 'linux')) {
      return this.replacing('link', path, (file) => linkSync(this.linkSource(linkTo, target), file));
    }
    if (target === undefined) return this.writeFile(part, path);
    this.replacing('symlink', path, (file) => symlinkSync(hostPath(target), file));
    this.describe(entry, false);
  }

  /** Directories get their modes and times last, and those below first, as theirs may shut us out. */
  finish(): void {
    for (const entry of this.directories.reverse()) this.describe(entry, true);
  }

  /** Removes a file that a failure has left incomplete. */
  abandon(path: string): void {
    if (this.fd === undefined) return;
    closeSync(this.fd);
    unlinkSync(hostPath(joinPath(this.top, path)));
  }

  /** Makes something at `path`, after removing a file or symlink that is in the way. */
  private replacing<T>(syscall: string, path: string, make: (path: string | Buffer) => T): T {
    return onHost(syscall, path, (file) => {
      try {
        return make(file);
      } catch (error) {
        if (hostCode(error) !== 'EEXIST' || error instanceof BtrfsError) throw error;
      }
      if (this.images.has(identityOf(lstatSync(file, { bigint: true })))) {
        throw new BtrfsError('EBUSY', 'this would replace the image itself: choose another destination', {
          syscall,
          path,
        });
      }
      unlinkSync(file);
      return make(file);
    });
  }

  private refusal({ path, linkTo }: TreeEntry, type: number): string | undefined {
    if (KINDS[type]) return `${KINDS[type]} was left out, as Node cannot make one`;
    if (process.platform !== 'win32') return undefined;
    if (!isValidOnWindows(path)) return 'Windows cannot have this name';
    return linkTo === undefined || isValidOnWindows(linkTo)
      ? undefined
      : `it is a hard link to '${linkTo}', a name that Windows cannot have`;
  }

  /** On a host that ignores letter case, a symlink may have taken the first name's place. */
  private linkSource(linkTo: string, target: string | undefined): string | Buffer {
    const source = hostPath(joinPath(this.top, linkTo));
    if (target !== undefined || lstatSync(source).isFile()) return source;
    throw new BtrfsError('EEXIST', `'${linkTo}' was replaced by a file whose name the host takes for the same`);
  }

  /** The caller chose the top, so it may be a symlink. One that is in use keeps its own attributes. */
  private makeTop(entry: TreeEntry): void {
    onHost('mkdir', this.top, (path) => mkdirSync(path, { recursive: true }));
    this.top = decodeText(onHost('realpath', this.top, (path) => realpathSync.native(path, 'buffer')));
    const isOurs = (path: string | Buffer): boolean => this.givesOwners || lstatSync(path).uid === process.geteuid?.();
    if (onHost('scandir', this.top, (path) => readdirSync(path).length === 0 && isOurs(path))) {
      this.directories.push(entry);
    }
  }

  private makeDirectory(entry: TreeEntry): void {
    this.replacing('mkdir', joinPath(this.top, entry.path), (path) => {
      try {
        mkdirSync(path, PRIVATE);
        this.made.set(entry.path, undefined);
      } catch (error) {
        const stats = hostCode(error) === 'EEXIST' ? lstatSync(path) : undefined;
        if (!stats?.isDirectory()) throw error;
        if ((stats.mode & PRIVATE) !== PRIVATE) chmodSync(path, stats.mode | PRIVATE);
      }
    });
    this.directories.push(entry);
  }

  private writeFile({ entry, last, pieces }: ExportPart, path: string): Promise<void> | void {
    if (entry.path === '' && this.fd === undefined) this.requireReplaceable(path);
    const fd = (this.fd ??= this.replacing('open', path, (file) => this.createFile(file, entry)));
    const finish = (): void => (last ? onHost('write', path, () => this.closeFile(fd, entry)) : undefined);
    if (pieces.some(({ bytes }) => bytes.length >= LARGE_PIECE))
      return writeInBackground(fd, pieces, path).then(finish);
    onHost('write', path, () => {
      for (const { offset, bytes } of pieces) {
        for (let at = 0; at < bytes.length;) at += writeSync(fd, bytes, at, bytes.length - at, offset + at);
      }
    });
    return finish();
  }

  /** Most files are born with the right mode and owner, and one look for each directory spares each of them two calls. */
  private createFile(file: string | Buffer, entry: TreeEntry): number {
    const directory = entry.path.slice(0, Math.max(0, entry.path.lastIndexOf('/')));
    this.birth = undefined;
    if (!this.made.has(directory)) return openSync(file, 'wx', PRIVATE);
    const asked = entry.mode & 0o777;
    const fd = (this.fd = openSync(file, 'wx', asked));
    this.birth = this.made.get(directory);
    if (this.birth?.asked !== asked) {
      const { mode, uid, gid } = fstatSync(fd);
      this.made.set(directory, (this.birth = { asked, mode: mode & Mode.PERMISSIONS, uid, gid }));
    }
    return fd;
  }

  private closeFile(fd: number, entry: TreeEntry): void {
    if ((entry.ranges.at(-1)?.end ?? 0) < entry.size) ftruncateSync(fd, entry.size);
    const { birth } = this;
    const owned =
      (birth?.uid === entry.uid && birth.gid === entry.gid) ||
      this.giveOwner(entry, () => fchownSync(fd, entry.uid, entry.gid));
    // Set-id bits would lend out the rights of whoever extracts.
    const mode = entry.mode & Mode.PERMISSIONS & ~(owned ? 0 : Mode.SET_UID | Mode.SET_GID);
    if (mode !== birth?.mode) fchmodSync(fd, mode);
    futimesSync(fd, hostTime(entry.atime), hostTime(entry.mtime));
    this.fd = undefined;
    closeSync(fd);
  }

  /** Whoever names /dev/null or /dev/stdout as the destination does not want it replaced. */
  private requireReplaceable(path: string): void {
    const stats = onHost('lstat', path, (file) => lstatSync(file, { throwIfNoEntry: false }));
    if (!stats || stats.isFile()) return;
    throw new BtrfsError('EEXIST', `'${path}' exists and is not a regular file`);
  }

  private describe(entry: TreeEntry, withMode: boolean): void {
    onHost('chmod', joinPath(this.top, entry.path), (path) => {
      this.giveOwner(entry, () => lchownSync(path, entry.uid, entry.gid));
      if (withMode) chmodSync(path, entry.mode & Mode.PERMISSIONS);
      lutimesSync(path, hostTime(entry.atime), hostTime(entry.mtime));
    });
  }

  /** Tells whether the file now has its owner. */
  private giveOwner({ uid, gid }: TreeEntry, chown: () => void): boolean {
    try {
      if (this.givesOwners || uid === process.geteuid?.()) {
        chown();
        return true;
      }
    } catch (error) {
      // Root in a container may have only some ids to give, and a user only some groups.
      if (!['EPERM', 'EINVAL', 'ENOTSUP'].includes(hostCode(error) ?? '')) throw error;
    }
    if (!this.ownersReported) this.omit('', `owners such as ${uid}:${gid}, and their set-id bits, need root to keep`);
    this.ownersReported = true;
    return false;
  }
}

async function writeInBackground(fd: number, pieces: ExportPart['pieces'], path: string): Promise<void> {
  try {
    for (const { offset, bytes } of pieces) {
      for (let at = 0; at < bytes.length;)
        at += (await writeAsync(fd, bytes, at, bytes.length - at, offset + at)).bytesWritten;
    }
  } catch (error) {
    throw hostError(error, 'write', path);
  }
}
