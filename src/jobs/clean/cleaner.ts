import { throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { listOrphans, orphanKey } from '../../files/directory/orphans.js';
import type { FileState, Writer } from '../../files/state.js';
import { nextSubvolumeId } from '../../files/subvolume/create.js';
import { isSubvolumeId } from '../../format/constants.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';
import type { WorkQueue } from '../../task/work-queue.js';
import { TreeDropper } from '../../procedures/drop/tree-dropper.js';

/** The root item, the orphan item, and what the step's first refs may copy. */
const STEP_ITEMS = 4;

/** The deleted subvolumes that wait to be dropped. One with open files waits for those to be closed. */
export async function droppableTrees({ forest, services }: FileState, limit = Infinity): Promise<Tree[]> {
  const trees: Tree[] = [];
  for (const id of await listOrphans(forest.root)) {
    const tree = isSubvolumeId(id) && !services.openFiles.usesSubvolume(id) ? await forest.find(id) : undefined;
    if (tree?.item.refs === 0 && trees.push(tree) === limit) break;
  }
  return trees;
}

/** Frees the space of deleted subvolumes, in the background and between other writers. */
export class Cleaner {
  private dropper?: TreeDropper;
  private stopped = false;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly queue: WorkQueue,
  ) {}

  /** Starts work, unless a run is already waiting for its turn. */
  wake(): void {
    this.stopped = false;
    if (this.queue.depth > 1) return;
    const step = async (writer: Writer): Promise<boolean> => !this.stopped && this.reserveAndStep(writer);
    const run = async (): Promise<void> => {
      while (await this.transactions.write(step, { patient: true }));
    };
    this.queue.submit(run).catch((error) => this.transactions.background.report('cleaning a deleted subvolume', error));
  }

  /** Leaves the rest for later. The progress is in the trees. */
  stop(): void {
    this.stopped = true;
  }

  /** Does the work now, and commits, so that the space can be used. */
  async finish(job: Job): Promise<void> {
    const remaining = (): Promise<number> =>
      this.transactions.read(async (state) => (await droppableTrees(state, Infinity)).length, job.signal);
    let total = await remaining();
    for (let left = total; left > 0; left = await remaining()) {
      throwIfAborted(job.signal);
      total = Math.max(total, left);
      job.onProgress?.({ done: total - left, total });
      await this.transactions.write((writer) => this.reserveAndStep(writer), job);
    }
    await this.transactions.sync(job.signal);
    job.onProgress?.({ done: total, total });
  }

  /**
   * For an unmount. `btrfs check` counts all that a half-dropped tree still points to for its quota group, and so takes
   * right numbers for wrong. With quotas, no tree is therefore left half dropped.
   */
  async finishBegun(writer: Writer): Promise<void> {
    const begun = async (): Promise<boolean> =>
      (await droppableTrees(writer.state, Infinity)).some(({ item }) => item.dropLevel > 0);
    while (writer.running.quotas && (await begun())) {
      await this.reserveAndStep(writer);
      writer.markWhole();
    }
  }

  /** One step, in whatever space there is. Tells whether there was anything to do. */
  async step(writer: Writer): Promise<boolean> {
    const { state, forest } = writer;
    const [tree] = await droppableTrees(state, 1);
    if (!tree) return false;
    if (state.subvolumeOf(tree).pending.size > 0) await state.flush(writer);
    if (this.dropper?.tree !== tree) this.dropper = new TreeDropper(tree);
    if (await this.dropper.step(writer)) {
      // A new subvolume must not take over the id, and with it the quota group.
      await nextSubvolumeId(writer);
      writer.running.quotas?.noteDropped(tree.id);
      await forest.remove(tree);
      await new Editor(forest.root).delete(orphanKey(tree.id));
      state.forgetSubvolume(tree.id);
      this.dropper = undefined;
    } else await forest.save(tree);
    return true;
  }

  private async reserveAndStep(writer: Writer): Promise<boolean> {
    await writer.checkpoint(STEP_ITEMS);
    return this.step(writer);
  }
}
