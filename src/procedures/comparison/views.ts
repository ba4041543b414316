import { BtrfsError, hasCode, throwIfAborted } from '../../base/errors.js';
import { resolveSubvolume } from '../../files/path/resolve.js';
import type { FileState } from '../../files/state.js';
import { all } from '../../task/concurrency.js';
import { pace } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Tree } from '../../tree/tree.js';
import { Snapshot } from './snapshot.js';

/** The subvolume at one of a call's several paths, so an error names it. */
export function* treeAt(state: FileState, path: string): Task<Tree> {
  try {
    return (yield* resolveSubvolume(state, path)).tree;
  } catch (error) {
    if (!hasCode(error, 'ENOENT') && !hasCode(error, 'EINVAL')) throw error;
    throw new BtrfsError(error.code, `'${path}' ${error.code === 'ENOENT' ? 'does not exist' : 'is not a subvolume'}`);
  }
}

/**
 * Shows snapshots through one short view after another, so that a slow consumer holds no space. Between two views a
 * balance may move anything: only inode numbers and file offsets carry over.
 */
export class SnapshotViews {
  private constructor(
    private readonly transactions: Transactions<FileState>,
    readonly snapshots: readonly Snapshot[],
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** Begins with the last commit, or with a new one if that lacks something of the live `trees`. */
  static *open(
    transactions: Transactions<FileState>,
    trees: readonly Tree[],
    signal: AbortSignal | undefined,
  ): Task<SnapshotViews> {
    const committed = (): Task<(Tree | undefined)[]> =>
      transactions.withView(({ forest }) => all(trees.map(({ id }) => forest.find(id))));
    const isCurrent = (tree: Tree | undefined, index: number): boolean => {
      const { readOnly, top } = trees[index].item;
      return readOnly && tree?.item.readOnly === true && tree.item.top.generation === top.generation;
    };
    let found = yield* committed();
    if (!found.every(isCurrent)) {
      yield* transactions.sync(signal);
      found = yield* committed();
    }
    const snapshots = found.map((tree) => new Snapshot(requirePresent(tree)));
    return new SnapshotViews(transactions, snapshots, signal);
  }

  /** Runs `work` in a new view, and tells it whether any snapshot has other blocks than in the last. */
  *step<R>(work: (state: FileState, moved: boolean) => Task<R>): Task<R> {
    yield* pace();
    throwIfAborted(this.signal);
    return yield* this.transactions.withView((state) => this.stepIn(state, work));
  }

  private *stepIn<R>(state: FileState, work: (state: FileState, moved: boolean) => Task<R>): Task<R> {
    let moved = false;
    for (const snapshot of this.snapshots) {
      if (snapshot.follow(requirePresent(yield* state.forest.find(snapshot.tree.id)))) moved = true;
    }
    return yield* work(state, moved);
  }
}

function requirePresent(tree: Tree | undefined): Tree {
  if (tree && tree.item.refs > 0) return tree;
  throw new BtrfsError('ESTALE', 'the subvolume was deleted while it was being read');
}
