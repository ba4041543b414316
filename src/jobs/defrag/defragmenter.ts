import { hasCode, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { Range } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import { alignDown, alignUp } from '../../base/size.js';
import { findAgain } from '../../files/inode/storage.js';
import type { InodeId } from '../../files/memory/open-files.js';
import { SMALL_EXTENT, type SmallWrites } from '../../files/memory/small-writes.js';
import type { FileState, Writer } from '../../files/state.js';
import { Mode } from '../../format/inode-item.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { reportProgress } from '../../task/progress.js';
import type { TaskQueue } from '../../task/task-queue.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import { FileWalk, findScope } from './file-walk.js';
import type { Goal } from './runs.js';
import { defragStep, EXTENTS_PER_STEP } from './step.js';

/** Rewrites files into longer extents, in steps between other writers. */
export class Defragmenter {
  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly relocator: Relocator,
    private readonly queue: TaskQueue,
  ) {}

  /**
   * Does a range of a file, or of each file below a directory in the same subvolume, and commits. It leaves out new files
   * and what is appended meanwhile, or busy writers could keep it from ending.
   */
  *run(path: string, range: Range, wanted: Pick<Goal, 'extentSize' | 'compression'>, job: Job): Task<void> {
    const { transactions } = this;
    throwIfAborted(job.signal);
    const scope = yield* transactions.write(({ state }) => findScope(state, path), job);
    const share = (size: number): number => Math.max(Math.min(size, range.end) - range.start, 0);
    let [done, total] = [0, 0];
    if (job.onProgress) {
      const files = new FileWalk(transactions, scope, job.signal);
      for (let file; (file = yield* files.next());) total += share(file.size);
    }
    const goal = { ...wanted, thrifty: false, finished: new RangeSet() };
    const files = new FileWalk(transactions, scope, job.signal);
    for (let file; (file = yield* files.next());) {
      const { size } = file;
      const onStep = (offset: number): Task<void> =>
        reportProgress(job, Math.min(done + share(Math.min(offset, size)), total), total);
      yield* this.defragRange(file, { start: range.start, end: Math.min(range.end, size) }, goal, job.signal, onStep);
      done += share(size);
    }
    yield* transactions.write((writer) => writer.commit(), { patient: true, signal: job.signal });
    yield* reportProgress(job, total, total);
  }

  /** Mends in the background what small writes have cut up. A file that finds no room, or cannot be read, stays. */
  mend(writes: SmallWrites): void {
    const files = this.queue.depth > 1 ? [] : writes.take();
    if (files.length === 0) return;
    this.transactions.scheduler.background(
      this.queue.submit(() => this.mendFiles(files)),
      this.report,
    );
  }

  private *mendFiles(files: ReturnType<SmallWrites['take']>): Task<void> {
    const goal = { extentSize: SMALL_EXTENT, thrifty: true, finished: new RangeSet() };
    for (const file of files) {
      try {
        for (const range of file.ranges.ranges()) yield* this.defragRange(file, range, goal);
      } catch (error) {
        if (!this.transactions.isWritable) throw error;
        if (!hasCode(error, 'ENOSPC')) this.report(error);
      }
    }
  }

  private readonly report = (error: unknown): void => this.transactions.background.report('autodefrag', error);

  private *defragRange(
    file: InodeId,
    range: Range,
    goal: Goal,
    signal?: AbortSignal,
    onStep?: (offset: number) => Task<void>,
  ): Task<void> {
    const { sectorSize } = this.transactions.store.volume.superblock;
    const rest = {
      start: alignDown(range.start, sectorSize),
      end: alignUp(range.end, sectorSize),
      most: EXTENTS_PER_STEP,
    };
    const step = (writer: Writer): Task<void> => this.relocator.step(writer, () => advance(writer, file, rest, goal));
    while (rest.start < rest.end) {
      yield* this.transactions.write(step, { patient: true, signal });
      if (onStep) yield* onStep(rest.start);
    }
  }
}

/** Does the first part of `rest`, in at most `rest.most` extents. Where space is short, steps get smaller. */
function* advance(writer: Writer, file: InodeId, rest: Range & { most: number }, goal: Goal): Task<void> {
  const { start, end, most } = rest;
  const inode = yield* findAgain(writer.state, file);
  try {
    rest.start = inode?.type === Mode.FILE ? yield* defragStep(writer, inode, { start, end }, goal, most) : end;
  } catch (error) {
    if (!hasCode(error, 'ENOSPC') || writer.hasFailed || most < 4) throw error;
    rest.most = Math.ceil(most / 4);
  }
}
