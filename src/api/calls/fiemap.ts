import { BtrfsError } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import { BatchedScan, type Scan } from '../../base/scan.js';
import { loadHeldInode } from '../../files/access/confinement.js';
import { requireRights, Right } from '../../files/access/permissions.js';
import { inspectFile } from '../../files/data/read.js';
import type { Inode } from '../../files/inode/inode.js';
import type { InodeId } from '../../files/memory/open-files.js';
import { resolveInode } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import { Mode } from '../../format/inode-item.js';
import { closeFile } from '../../procedures/open-files.js';
import type { Extent } from '../../queries/fiemap/fiemap-extent.js';
import type { FileMapper } from '../../queries/fiemap/fiemap.js';
import { OnDemand } from '../../task/on-demand.js';
import { DONE, type Task } from '../../task/task.js';
import { requireKnownOptions } from '../arguments/options.js';
import { type Path, toInteger, toPath } from '../arguments/values.js';
import { call, type Context } from '../context.js';

/** The code behind `fiemap`. */
export const fiemapCode = new OnDemand(() => import('../../queries/fiemap/fiemap.js'));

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

export function toRange(range: QueryRange = {}): Range {
  requireKnownOptions(range, ['start', 'length']);
  const start = toInteger(range.start ?? 0, 'start');
  const { length = Infinity } = range;
  if (length === 0) throw new BtrfsError('EINVAL', 'the range is empty');
  // Callers of the ioctl say "to the end" with the greatest 64-bit value.
  const endless = typeof length === 'number' && length > Number.MAX_SAFE_INTEGER;
  return { start, end: endless ? Infinity : start + toInteger(length, 'length', 1) };
}

function* findReadable(state: FileState, path: string): Task<Inode> {
  const inode = yield* resolveInode(state, path);
  yield* requireRights(state.caller, inode, Right.READ);
  return inode;
}

/** One pass over a file's extents. A file that takes several batches is held open between them, so that it outlives its name. */
class FileMapping {
  private opened: InodeId | undefined = undefined;

  constructor(
    private readonly context: Context,
    private readonly path: string,
    private readonly range: Range,
    private readonly mapper: FileMapper,
  ) {}

  get done(): boolean {
    return this.mapper.done;
  }

  next(): Task<Extent[]> {
    const { context, path, range } = this;
    const find = (state: FileState): Task<Inode> =>
      this.opened ? loadHeldInode(state, this.opened) : findReadable(state, path);
    return call('fiemap', path, () =>
      inspectFile(context.access, find, range.start, range.end, (inode, state) => this.map(inode, state)),
    );
  }

  close(): Task<void> {
    const { mount } = this.context;
    return this.opened ? closeFile(mount.transactions, mount, this.opened) : DONE;
  }

  private *map(inode: Inode, { backrefs }: FileState): Task<Extent[]> {
    if (inode.type !== Mode.FILE) throw new BtrfsError('ENOTSUP', 'only a regular file has extents');
    const extents = yield* this.mapper.next(inode, backrefs);
    if (!this.done && !this.opened) this.context.mount.openFiles.retain((this.opened = inode.identity));
    return extents;
  }
}

function* startMapping(
  context: Context,
  given: Path,
  givenRange: QueryRange | undefined,
  withSharing: boolean,
): Task<FileMapping> {
  const path = toPath(given);
  const range = toRange(givenRange);
  const { FileMapper } = yield* fiemapCode;
  const { sectorSize } = context.mount.store.volume.superblock;
  return new FileMapping(context, path, range, new FileMapper(range.start, range.end, sectorSize, withSharing));
}

async function* mapFile(
  context: Context,
  path: Path,
  range: QueryRange | undefined,
  withSharing: boolean,
): AsyncGenerator<Extent[]> {
  const { scheduler } = context.mount;
  const mapping = await scheduler.run(startMapping(context, path, range, withSharing));
  try {
    while (!mapping.done) yield await scheduler.run(mapping.next());
  } finally {
    await scheduler.run(mapping.close());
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

/** See {@link FiemapCalls.fiemap}. */
export function fiemap(context: Context, path: Path, range?: QueryRange): ExtentScan {
  return new FileExtents((withSharing) => mapFile(context, path, range, withSharing));
}
