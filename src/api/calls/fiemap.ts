import { BtrfsError } from '../../base/errors.js';
import type { MaybePromise } from '../../base/promises.js';
import { BatchedScan, type Scan } from '../../base/scan.js';
import type { Extent } from '../../queries/fiemap/fiemap-extent.js';
import { inspectFile } from '../../files/data/read.js';
import { type Inode, loadOpenInode } from '../../files/inode/inode.js';
import type { InodeId } from '../../files/inode/open-files.js';
import { resolveInode } from '../../files/path/walk.js';
import type { FileState } from '../../files/state.js';
import { Mode } from '../../format/inode-item.js';
import { rareJobs } from '../../jobs/on-demand.js';
import { type Path, toInteger, toPath } from '../arguments/values.js';
import { type Context, inCall } from '../context.js';
import { requireKnownOptions } from '../arguments/options.js';

/** A range of a file, or of the volume's addresses. Left out, it starts at 0 and has no end. @public */
export interface QueryRange {
  /** Its first byte. */
  start?: number;
  /** Its bytes: at least 1. */
  length?: number;
}

/** The extents of a file. @public */
export interface ExtentScan extends Scan<Extent> {
  /**
   * How many there are. As on Linux this asks nothing about sharing, so neighbours that differ only in that count as one.
   */
  count(): Promise<number>;
}

/** The call that tells where a file's data lies. @public */
export interface FiemapCalls {
  /** The extents that overlap a range of a file, whole and in order, as Linux's FIEMAP gives them. It commits nothing. */
  fiemap(path: Path, range?: QueryRange): ExtentScan;
}

export function toRange(range: QueryRange = {}): { start: number; end: number } {
  requireKnownOptions(range, ['start', 'length']);
  const start = toInteger(range.start ?? 0, 'start');
  const { length = Infinity } = range;
  if (length === 0) throw new BtrfsError('EINVAL', 'the range is empty');
  // Callers of the ioctl say "to the end" with the greatest 64-bit value.
  const endless = typeof length === 'number' && length > Number.MAX_SAFE_INTEGER;
  return { start, end: endless ? Infinity : start + toInteger(length, 'length', 1) };
}

/** A file that takes several batches is held open between them, so that it outlives its name. */
async function* mapFile(
  { mount, access }: Context,
  given: Path,
  range: QueryRange | undefined,
  withSharing: boolean,
): AsyncGenerator<Extent[]> {
  const path = toPath(given);
  const { start, end } = toRange(range);
  const { FileMapper } = await rareJobs();
  const mapper = new FileMapper(start, end, mount.store.volume.superblock.sectorSize, withSharing);
  let opened: InodeId | undefined;
  const find = (state: FileState): MaybePromise<Inode> =>
    opened ? loadOpenInode(state, opened) : resolveInode(state, path);
  const mapNext = async (inode: Inode): Promise<Extent[]> => {
    if (inode.type !== Mode.FILE) throw new BtrfsError('ENOTSUP', 'only a regular file has extents');
    const extents = await mapper.next(inode);
    if (!mapper.done && !opened) mount.openFiles.retain((opened = inode.identity));
    return extents;
  };
  try {
    while (!mapper.done) yield await inspectFile(access, find, start, end, mapNext);
  } catch (error) {
    throw inCall(error, { syscall: 'fiemap', path });
  } finally {
    if (opened) await mount.closeFile(opened);
  }
}

class FileExtents extends BatchedScan<Extent> implements ExtentScan {
  readonly #map: (withSharing: boolean) => AsyncIterable<Extent[]>;

  constructor(map: (withSharing: boolean) => AsyncIterable<Extent[]>) {
    super(() => map(true));
    this.#map = map;
  }

  async count(): Promise<number> {
    let count = 0;
    for await (const batch of this.#map(false)) count += batch.length;
    return count;
  }
}

export function fiemapCalls(context: Context): FiemapCalls {
  return { fiemap: (path, range) => new FileExtents((withSharing) => mapFile(context, path, range, withSharing)) };
}
