import { hasCode } from '../../base/errors.js';
import { resolve } from '../../files/path/resolve.js';
import type { FileState, Writer } from '../../files/state.js';
import type { FreeSpace } from '../../queries/free-space/free-space.js';
import { type Loaded, OnDemand } from '../../task/on-demand.js';
import { orElse, type Task } from '../../task/task.js';
import { writeIfWritable } from '../../transaction/write-if-writable.js';
import { type Path, toPath } from '../arguments/values.js';
import { call, type Context } from '../context.js';

/** The code behind `statfs`. */
export const freeSpaceCode = new OnDemand(() => import('../../queries/free-space/free-space.js'));

/** The size and free space of a volume, in blocks of file data under its present profile. @public */
export interface StatsFs<T extends number | bigint = number> {
  /** btrfs's magic number, 0x9123683e. */
  type: T;
  /** The bytes in a block: the sector size. */
  bsize: T;
  /** The unit of the counts below, which is the same. */
  frsize: T;
  /** The size of the volume. */
  blocks: T;
  /** What neither data nor metadata uses. */
  bfree: T;
  /** What can still be written to a file. */
  bavail: T;
  /** 0, since btrfs has no fixed number of inodes. */
  files: T;
  /** 0 as well. */
  ffree: T;
}

/** The call that tells how full a volume is. @public */
export interface SpaceCalls {
  /** The space of the volume, with every change so far counted. That writes waiting data out, but commits nothing. */
  statfs(path: Path, options?: { bigint?: false }): Promise<StatsFs>;
  /** The same as `bigint`s. */
  statfs(path: Path, options: { bigint: true }): Promise<StatsFs<bigint>>;
  /** Either, as `bigint` says. */
  statfs(path: Path, options?: { bigint?: boolean }): Promise<StatsFs | StatsFs<bigint>>;
}

const BTRFS_MAGIC = 0x9123683e;

function* measureLive(code: Loaded<typeof freeSpaceCode>, writer: Writer, path: string): Task<FreeSpace> {
  yield* resolve(writer.state, path);
  yield* writer.updateTrees();
  return yield* code.measureFreeSpace(writer.forest, writer);
}

function* measureCommitted(code: Loaded<typeof freeSpaceCode>, state: FileState, path: string): Task<FreeSpace> {
  yield* resolve(state, path);
  return yield* code.measureFreeSpace(state.forest);
}

/** A transaction may begin while the call waits for its turn. */
function unlessTurnedAway(error: unknown): undefined {
  if (!hasCode(error, 'EBUSY')) throw error;
}

function* measure({ access, mount, view }: Context, path: string): Task<FreeSpace> {
  if (view) {
    // Even a read-only view counts what waits to be written, which takes a writer.
    yield* view.read((state) => resolve(state, path));
    return yield* measure({ mount, access: view.whole }, '/');
  }
  const code = yield* freeSpaceCode;
  const besideTransaction = access === mount.transactions && mount.transactions.openTransaction !== undefined;
  if (!mount.readOnly && !besideTransaction) {
    const measuring = writeIfWritable(access, (writer) => measureLive(code, writer, path));
    const live = yield* orElse(measuring, unlessTurnedAway);
    if (live) return live;
  }
  return yield* access.read((state) => measureCommitted(code, state, path));
}

/** See {@link SpaceCalls.statfs}. */
export function* statfs(context: Context, given: Path, options?: { bigint?: boolean }): Task<StatsFs<number | bigint>> {
  const path = toPath(given);
  const { total, free, available } = yield* call('statfs', path, () => measure(context, path));
  const { sectorSize } = context.mount.store.volume.superblock;
  const count = options?.bigint === true ? BigInt : Number;
  const [blocks, bfree, bavail] = [total, free, available].map((bytes) => count(Math.floor(bytes / sectorSize)));
  return {
    type: count(BTRFS_MAGIC),
    bsize: count(sectorSize),
    frsize: count(sectorSize),
    blocks,
    bfree,
    bavail,
    files: count(0),
    ffree: count(0),
  };
}
