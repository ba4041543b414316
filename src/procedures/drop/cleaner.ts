import { throwIfAborted } from '../../base/errors.js';
import type { Job } from '../../base/job.js';
import { listOrphans, orphanKey } from '../../files/directory/orphans.js';
import type { FileChange, FileState, Writer } from '../../files/state.js';
import { nextSubvolumeId } from '../../files/subvolume/create.js';
import { isSubvolumeId } from '../../format/constants.js';
import { TreeDropper } from '../../procedures/drop/tree-dropper.js';
import { reportProgress } from '../../task/progress.js';
import { unmetered } from '../../task/scheduler.js';
import type { TaskQueue } from '../../task/task-queue.js';
import { orElse, ready, type Task } from '../../task/task.js';
import type { Turn } from '../../transaction/access.js';
import type { Transactions } from '../../transaction/transactions.js';
import { Editor } from '../../tree/editor.js';
import type { Tree } from '../../tree/tree.js';

/** The root item, the orphan item, and what the step's first refs may copy. */
const STEP_ITEMS = 4;

/** The deleted subvolumes that wait to be dropped. One with open files waits for those to be closed. */
export function* droppableTrees({ forest, services }: FileState, limit = Infinity): Task<Tree[]> {
  const trees: Tree[] = [];
  for (const id of yield* listOrphans(forest.root)) {
    const tree = isSubvolumeId(id) && !services.openFiles.usesSubvolume(id) ? yield* forest.find(id) : undefined;
    if (tree?.item.refs === 0 && trees.push(tree) === limit) break;
  }
  return trees;
}

function* countDroppable(state: FileState): Task<number> {
  return (yield* droppableTrees(state)).length;
}

/** Frees the space of deleted subvolumes, in the background and between other writers. */
export class Cleaner {
  private dropper?: TreeDropper;
  private stopped = false;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly queue: TaskQueue,
  ) {}

  /** Starts work, unless a run is already waiting for its turn. */
  wake(): void {
    this.stopped = false;
    if (this.queue.depth > 1) return;
    this.transactions.scheduler.background(
      this.queue.submit(() => unmetered(this.run())),
      this.report,
    );
  }

  /** One step of the background work, if there is any, for a program that may never let the event loop turn. */
  overdueStep(): Task<unknown> | undefined {
    if (this.queue.depth === 0 || this.stopped || this.transactions.openTransaction) return undefined;
    return unmetered(orElse(this.takeTurn(), this.report));
  }

  /** Leaves the rest for later. The progress is in the trees. */
  stop(): void {
    this.stopped = true;
  }

  /** Does the work now, and commits, so that the space can be used. */
  *finish(job: Job): Task<void> {
    const remaining = (): Task<number> => this.transactions.read(countDroppable, job.signal);
    let total = yield* remaining();
    for (let left = total; left > 0; left = yield* remaining()) {
      throwIfAborted(job.signal);
      total = Math.max(total, left);
      yield* reportProgress(job, total - left, total);
      yield* this.transactions.write((writer) => this.reserveAndStep(writer), job);
    }
    yield* this.transactions.sync(job.signal);
    yield* reportProgress(job, total, total);
  }

  /**
   * For an unmount. `btrfs check` counts all that a half-dropped tree still points to for its quota group, and so takes
   * right numbers for wrong. With quotas, no tree is therefore left half dropped.
   */
  *finishBegun(writer: Writer): Task<void> {
    while (writer.running.quotas && (yield* droppableTrees(writer.state)).some(({ item }) => item.dropLevel > 0)) {
      yield* this.reserveAndStep(writer);
    }
  }

  /** One step, in whatever space there is. Tells whether there was anything to do. */
  *step(turn: Turn<FileState>): Task<boolean> {
    const { state } = turn;
    const [tree] = yield* droppableTrees(state, 1);
    if (!tree) return false;
    if (state.subvolumes.of(tree).pending.size > 0) yield* state.flush(turn);
    // Damage that is found here fails only this step, and does not abort.
    yield* tree.top();
    yield* turn.upkeep((change) => this.dropPart(change, tree));
    return true;
  }

  private *dropPart(change: FileChange, tree: Tree): Task<void> {
    const { state, forest, running } = change;
    if (this.dropper?.tree !== tree) this.dropper = new TreeDropper(tree);
    if (!(yield* this.dropper.step(change))) return yield* forest.save(tree);
    // A new subvolume must not take over the id, and with it the quota group.
    yield* nextSubvolumeId(change);
    running.quotas?.noteDropped(tree.id);
    yield* forest.remove(tree);
    yield* new Editor(forest.root).delete(orphanKey(tree.id));
    state.subvolumes.forget(tree.id);
    this.dropper = undefined;
  }

  private *run(): Task<void> {
    while (yield* this.takeTurn());
  }

  private takeTurn(): Task<boolean> {
    const step = (writer: Writer): Task<boolean> => (this.stopped ? ready(false) : this.reserveAndStep(writer));
    return this.transactions.write(step, { patient: true });
  }

  private readonly report = (error: unknown): void =>
    this.transactions.background.report('cleaning a deleted subvolume', error);

  private *reserveAndStep(writer: Writer): Task<boolean> {
    yield* writer.upkeep((change) => change.checkpoint(STEP_ITEMS));
    return yield* this.step(writer);
  }
}
