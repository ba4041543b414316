import { hasCode, throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import type { Range } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import { alignDown, alignUp } from '../../base/size.js';
import { encodeText } from '../../base/text.js';
import { SMALL_EXTENT, type SmallWrites } from '../../files/data/small-writes.js';
import { lookup } from '../../files/directory/entries.js';
import { listEntries } from '../../files/directory/listing.js';
import { findAgain, type Inode, loadInode } from '../../files/inode/inode.js';
import type { InodeId } from '../../files/inode/open-files.js';
import { resolveInode } from '../../files/path/walk.js';
import type { FileState, Writer } from '../../files/state.js';
import { nextObjectId } from '../../files/inode/subvolume.js';
import { EntryType } from '../../format/dir-item.js';
import { Mode } from '../../format/inode-item.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { WorkQueue } from '../../task/work-queue.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import type { Goal } from './runs.js';
import { defragStep, EXTENTS_PER_STEP } from './step.js';

const ENTRIES_PER_READ = 256;

/** A file or a directory, as it was when it was listed. */
interface Target extends InodeId {
  readonly type: number;
  readonly size: number;
}

function targetOf({ identity, type, item }: Inode): Target {
  return { ...identity, type, size: item.size };
}

/** Rewrites files into longer extents, in steps between other writers. */
export class Defragmenter {
  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly relocator: Relocator,
    private readonly queue: WorkQueue,
  ) {}

  /**
   * Does a range of a file, or of each file below a directory in the same subvolume, and commits. It leaves out new files
   * and what is appended meanwhile, or busy writers could keep it from ending.
   */
  async run(path: string, range: Range, wanted: Pick<Goal, 'extentSize' | 'compression'>, job: Job): Promise<void> {
    const { transactions } = this;
    throwIfAborted(job.signal);
    const { top, firstNew } = await transactions.write(async ({ state }) => {
      const inode = await resolveInode(state, path);
      if (inode.type !== Mode.DIRECTORY) inode.requireFile();
      if (!inode.isPlaceholder) inode.requireChangeable(0);
      return { top: targetOf(inode), firstNew: await nextObjectId(inode.subvolume.tree) };
    }, job);
    const share = (size: number): number => Math.max(Math.min(size, range.end) - range.start, 0);
    let [done, total] = [0, 0];
    if (job.onProgress) for await (const { size } of this.filesOf(top, firstNew, job)) total += share(size);
    const goal = { ...wanted, thrifty: false, finished: new RangeSet() };
    for await (const file of this.filesOf(top, firstNew, job)) {
      const onStep = (offset: number): void =>
        job.onProgress?.({ done: Math.min(done + share(Math.min(offset, file.size)), total), total });
      await this.defragRange(
        file,
        { start: range.start, end: Math.min(range.end, file.size) },
        goal,
        job.signal,
        onStep,
      );
      done += share(file.size);
    }
    await transactions.write((writer) => writer.commit(), { patient: true, signal: job.signal });
    job.onProgress?.({ done: total, total });
  }

  /** Mends in the background what small writes have cut up. A file that finds no room, or cannot be read, stays. */
  mend(writes: SmallWrites): void {
    const files = this.queue.depth > 1 ? [] : writes.take();
    if (files.length === 0) return;
    const report = (error: unknown): void => this.transactions.background.report('autodefrag', error);
    const run = async (): Promise<void> => {
      const goal = { extentSize: SMALL_EXTENT, thrifty: true, finished: new RangeSet() };
      for (const file of files) {
        try {
          for (const range of file.ranges.ranges()) await this.defragRange(file, range, goal);
        } catch (error) {
          if (!this.transactions.live) throw error;
          if (!hasCode(error, 'ENOSPC')) report(error);
        }
      }
    };
    this.queue.submit(run).catch(report);
  }

  /** Where space is short, steps get smaller. */
  private async defragRange(
    file: InodeId,
    range: Range,
    goal: Goal,
    signal?: AbortSignal,
    onStep?: (offset: number) => void,
  ): Promise<void> {
    const { sectorSize } = this.transactions.store.volume.superblock;
    const end = alignUp(range.end, sectorSize);
    let most = EXTENTS_PER_STEP;
    const step = async (writer: Writer, start: number): Promise<number> => {
      const inode = await findAgain(writer.state, file);
      try {
        return inode?.type === Mode.FILE ? await defragStep(writer, inode, { start, end }, goal, most) : end;
      } catch (error) {
        if (!hasCode(error, 'ENOSPC') || writer.hasPartialChange || most < 4) throw error;
        most = Math.ceil(most / 4);
        return start;
      }
    };
    for (let position = alignDown(range.start, sectorSize); position < end; onStep?.(position)) {
      position =
        (await this.transactions.write((writer) => this.relocator.step(writer, () => step(writer, position)), {
          patient: true,
          signal,
        })) ?? position;
    }
  }

  private async *filesOf(top: Target, firstNew: number, job: Job): AsyncGenerator<Target> {
    if (top.type === Mode.FILE) return yield top;
    const open = [{ directory: top, index: 0 }];
    // Damage can make directories hold each other, and a rename can show one twice.
    const seen = new Set([top.inode]);
    for (let place = open.pop(); place; place = open.pop()) {
      throwIfAborted(job.signal);
      const { directory, index } = place;
      const { children, next } = await this.transactions.read(
        (state) => listChildren(state, directory, index),
        job.signal,
      );
      if (next !== undefined) open.push({ directory, index: next });
      for (const child of children) {
        if (child.inode >= firstNew) continue;
        if (child.type === Mode.FILE) yield child;
        if (child.type !== Mode.DIRECTORY || seen.has(child.inode)) continue;
        seen.add(child.inode);
        open.push({ directory: child, index: 0 });
      }
    }
  }
}

async function listChildren(
  state: FileState,
  id: InodeId,
  from: number,
): Promise<{ children: Target[]; next?: number }> {
  const directory = await findAgain(state, id);
  if (!directory) return { children: [] };
  const { subvolume } = directory;
  const listed = await listEntries(subvolume.tree, directory.id, from, ENTRIES_PER_READ);
  const children: Target[] = [];
  for (const { name } of listed) {
    const entry = await lookup(
      { subvolume, id: directory.id, type: EntryType.DIRECTORY, parent: undefined, name: '' },
      encodeText(name),
      name,
    );
    if (entry?.subvolume === subvolume) children.push(targetOf(await loadInode(entry)));
  }
  return { children, next: listed.length === ENTRIES_PER_READ ? listed[listed.length - 1].index + 1 : undefined };
}
