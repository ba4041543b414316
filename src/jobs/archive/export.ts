import { BtrfsError, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { rangeBytes } from '../../base/range-list.js';
import { alignUp, MiB } from '../../base/size.js';
import { requireStillInView } from '../../files/access/confinement.js';
import { ReadPlan } from '../../files/data/read-plan.js';
import type { Inode } from '../../files/inode/inode.js';
import { findAgain } from '../../files/inode/storage.js';
import type { InodeId } from '../../files/memory/open-files.js';
import type { FileAccess, FileState } from '../../files/state.js';
import { forEachLimited, untilEnded } from '../../task/concurrency.js';
import type { Task } from '../../task/task.js';
import { joinPath, type TreeEntry } from './entry.js';
import { ReadRun } from './read-run.js';
import { describeInode, TreeWalk } from './walk.js';

const BATCH_BYTES = 4 * MiB;
const BATCH_ENTRIES = 256;
const READS_IN_FLIGHT = 16;

/** An entry with some of its data. A large file has a part in each of several batches. */
export interface ExportPart {
  readonly entry: TreeEntry;
  readonly first: boolean;
  last: boolean;
  readonly pieces: { readonly offset: number; readonly bytes: Uint8Array }[];
}

/** Reads a tree a batch at a time. Between batches it holds nothing of the volume. */
class Exporter {
  private readonly walk: TreeWalk;
  /** The file that the last batch had no more room for. */
  private unfinished?: { entry: TreeEntry; id: InodeId; range: number; position: number };
  private readonly runs: ReadRun[] = [];
  private free: Uint8Array = new Uint8Array();

  constructor(
    private readonly access: FileAccess,
    private readonly signal: AbortSignal | undefined,
    private readonly top: string,
  ) {
    this.walk = new TreeWalk(top, 'follow');
  }

  /** The next parts, with their data in `buffer`; none at the end. */
  *next(buffer: Uint8Array): Task<ExportPart[]> {
    this.free = buffer;
    try {
      return yield* this.access.read((state) => this.plan(state), this.signal);
    } finally {
      yield* this.fetch();
    }
  }

  /** A plan holds space until it has run, so all of them run, whatever fails. */
  private *fetch(): Task<void> {
    const failures: unknown[] = [];
    yield* forEachLimited(this.runs.splice(0), READS_IN_FLIGHT, (run) => this.read(run, failures));
    if (failures.length > 0) throw failures[0];
  }

  private *read(run: ReadRun, failures: unknown[]): Task<void> {
    if (yield* run.readAtOnce()) return;
    for (const { plan, path } of run.reads) {
      try {
        yield* plan.run();
      } catch (cause) {
        const details = { syscall: 'read', path: joinPath(this.top, path), cause };
        failures.push(cause instanceof BtrfsError ? new BtrfsError(cause.code, cause.reason, details) : cause);
      }
    }
  }

  private *plan(state: FileState): Task<ExportPart[]> {
    const parts: ExportPart[] = [];
    if (this.unfinished) {
      const { entry, id, range, position } = this.unfinished;
      const inode = yield* findAgain(state, id);
      if (!inode) throw new BtrfsError('ENOENT', `'${entry.path}' was deleted while it was being read`);
      yield* requireStillInView(state, id);
      parts.push(yield* this.planData(inode, { entry, first: false, last: false, pieces: [] }, range, position));
    }
    while (!this.unfinished && parts.length < BATCH_ENTRIES) {
      const found = yield* this.walk.next(state);
      if (!found) break;
      const entry = yield* describeInode(found.inode, found.path, found.linkTo, state.caller);
      parts.push(yield* this.planData(found.inode, { entry, first: true, last: false, pieces: [] }, 0, 0));
    }
    return parts;
  }

  private *planData(inode: Inode, part: ExportPart, range: number, position: number): Task<ExportPart> {
    const { entry } = part;
    for (; range < entry.ranges.length; range++) {
      const { start, end } = entry.ranges[range];
      position = Math.max(position, start);
      const length = Math.min(end - position, this.free.length);
      if (length > 0)
        part.pieces.push({ offset: position, bytes: yield* this.planRead(inode, entry.path, position, length) });
      if ((position += length) === end) continue;
      this.unfinished = { entry, id: inode.identity, range, position };
      return part;
    }
    this.unfinished = undefined;
    part.last = true;
    return part;
  }

  /** Gives the place in the buffer where the bytes will be. Whole sectors go straight there. */
  private *planRead(inode: Inode, path: string, position: number, length: number): Task<Uint8Array> {
    const { state } = inode.subvolume;
    const { free } = this;
    const into = free.subarray(0, alignUp(length, state.superblock.sectorSize));
    const plan = yield* ReadPlan.make(inode, into, position);
    if (!plan) {
      // Inline data goes to the far end, so that it does not come between two reads that could be one.
      this.free = free.subarray(0, free.length - into.length);
      return free.copyWithin(this.free.length, 0, length).subarray(this.free.length, this.free.length + length);
    }
    const read = { plan, into, path };
    if (!this.runs.at(-1)?.extend(read)) this.runs.push(new ReadRun(state, read));
    this.free = free.subarray(into.length);
    return into.subarray(0, length);
  }
}

/** The bytes of file data in a tree. */
function* measure(access: FileAccess, top: string, signal: AbortSignal | undefined): Task<number> {
  const walk = new TreeWalk(top, 'follow');
  const total = { bytes: 0 };
  while (yield* access.read((state) => measureBatch(state, walk, total), signal)) throwIfAborted(signal);
  return total.bytes;
}

/** Tells whether there may be more. */
function* measureBatch(state: FileState, walk: TreeWalk, total: { bytes: number }): Task<boolean> {
  for (let count = 0; count < BATCH_ENTRIES; count++) {
    const found = yield* walk.next(state);
    if (!found) return false;
    total.bytes += rangeBytes((yield* describeInode(found.inode, found.path, found.linkTo)).ranges);
  }
  return true;
}

/** The tree at `top`, in batches whose data is valid until the next is asked for. One batch is read ahead. */
export async function* exportTree(access: FileAccess, top: string, job: Job): AsyncGenerator<readonly ExportPart[]> {
  throwIfAborted(job.signal);
  const { scheduler } = access;
  const total = job.onProgress ? await scheduler.run(measure(access, top, job.signal)) : 0;
  const exporter = new Exporter(access, job.signal, top);
  const buffers = [new Uint8Array(BATCH_BYTES), new Uint8Array(BATCH_BYTES)];
  let reading = scheduler.spawn(exporter.next(buffers[0]));
  let done = 0;
  try {
    for (let turn = 1, parts; (parts = await scheduler.run(reading)).length > 0; turn++) {
      throwIfAborted(job.signal);
      reading = scheduler.spawn(exporter.next(buffers[turn % 2]));
      yield parts;
      for (const { pieces } of parts) for (const { bytes } of pieces) done += bytes.length;
      job.onProgress?.({ done, total: Math.max(done, total) });
    }
  } finally {
    await scheduler.run(untilEnded(reading));
  }
}
