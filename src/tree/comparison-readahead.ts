import { ignore } from '../base/errors.js';
import type { Key } from '../format/key.js';
import { fork } from '../task/concurrency.js';
import type { Future } from '../task/future.js';
import { orElse, type Task } from '../task/task.js';
import type { TreeBlock } from './block.js';
import { type Side, TreeComparison } from './compare.js';
import type { Tree } from './tree.js';
import type { Receiver } from './fetch/fetcher.js';

/**
 * Reads ahead for a comparison of two trees. It makes the same comparison one level higher, some way ahead, and so asks
 * for exactly the blocks that the other will enter. It has a scout of its own for the level above.
 */
export class ComparisonReadahead {
  private readonly comparison: TreeComparison;
  private readonly above: ComparisonReadahead | undefined = undefined;
  /** How many blocks it has asked for that have not been entered yet. */
  private lead = 0;
  private started = false;
  private failed = false;
  private running: Future<void> | undefined = undefined;

  constructor(
    oldTree: Tree | undefined,
    private readonly newTree: Tree,
    from: Key,
    follower: TreeComparison,
    /** Gets the blocks of the new tree as they arrive. */
    private readonly receiver?: Receiver,
    private readonly level = 1,
  ) {
    this.comparison = new TreeComparison(oldTree, newTree, from, level);
    if (level < Math.max(oldTree?.item.top.level ?? 0, newTree.item.top.level)) {
      this.above = new ComparisonReadahead(oldTree, newTree, from, this.comparison, undefined, level + 1);
    }
    follower.onDescent = (from) => {
      if (from !== level || --this.lead > this.window / 2 || this.failed || !newTree.store.fetcher.worthwhile) return;
      // The follower meets any failure itself, and reports it.
      if (!this.running?.pending) this.running = fork(orElse(this.run(), () => void (this.failed = true)));
    };
  }

  /** Ends once it reads no node. Until then, the trees' blocks must stay where they are. */
  *awaitIdle(): Task<void> {
    if (this.running) yield* this.running;
    if (this.above) yield* this.above.awaitIdle();
  }

  private get window(): number {
    const { window } = this.newTree.store.fetcher;
    return this.level === 1 ? window : Math.max(2, window >> 2);
  }

  private *run(): Task<void> {
    const { comparison, window } = this;
    if (!this.started) yield* comparison.start();
    this.started = true;
    while (!comparison.ended && this.lead < window) {
      if (comparison.inBefore) this.ask(comparison.before, ignore);
      if (comparison.inAfter) this.ask(comparison.after, this.receiver ?? ignore);
      yield* comparison.next();
    }
  }

  private ask({ block, slot }: Side, receiver: Receiver): void {
    const node = block as TreeBlock;
    const pointer = { address: node.childAddress(slot), generation: node.childGeneration(slot), level: node.level - 1 };
    if (this.lead++ >= -1) this.newTree.store.fetcher.fetch(pointer, node.owner, receiver);
  }
}
