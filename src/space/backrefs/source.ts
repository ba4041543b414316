import { BoundedMap } from '../../base/bounded-map.js';
import { ObjectId } from '../../format/constants.js';
import type { Task } from '../../task/task.js';
import { ADDRESS_UNIT } from '../../tree/block-cache.js';
import type { BlockStore } from '../../tree/block-store.js';
import type { Tree } from '../../tree/tree.js';
import type { Space } from '../space.js';

/** The trees of one state of a volume. */
export interface TreeFinder {
  readonly store: BlockStore;
  find(id: number): Task<Tree | undefined>;
  /** A tree that must exist. */
  tree(id: number): Task<Tree>;
}

/** Facts by address. */
class Memo<T> extends BoundedMap<number, T> {
  override get(address: number): T | undefined {
    return super.get(address / ADDRESS_UNIT);
  }

  override set(address: number, fact: T, weight?: number): T {
    return super.set(address / ADDRESS_UNIT, fact, weight);
  }
}

/** Ranges of addresses that do not overlap, in one sorted array of bounds, which is quick to search. It too forgets. */
class Spans {
  private bounds: number[] = [];
  /** The span that was found last. */
  private recent = 0;

  constructor(private readonly limit: number) {}

  has(address: number): boolean {
    const { bounds, recent } = this;
    if (recent < bounds.length && address >= bounds[recent] && address < bounds[recent + 1]) return true;
    const above = this.firstAbove(address);
    if (above % 2 === 1) this.recent = above - 1;
    return above % 2 === 1;
  }

  add(start: number, end: number): void {
    if (this.bounds.length >= 2 * this.limit) this.bounds = [];
    const { bounds } = this;
    const above = this.firstAbove(start);
    if (above % 2 === 1) return;
    if (above > 0 && bounds[above - 1] === start) bounds[above - 1] = end;
    else bounds.splice(above, 0, start, end);
  }

  private firstAbove(address: number): number {
    const { bounds } = this;
    let low = 0;
    for (let high = bounds.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (bounds[middle] > address) high = middle;
      else low = middle + 1;
    }
    return low;
  }
}

/** What walks have found out about one state of the trees. It takes a few MiB at most. */
export class Learned {
  /** The trees that reach a tree block. A fact weighs 8, and 1 more for each id in a list of its own. */
  readonly roots = new Memo<readonly number[]>(1 << 18);
  /** Whether a tree block has several references of its own. */
  readonly sharedBlocks = new Memo<boolean>(1 << 15);
  /** Whether a data extent with several references is shared. */
  readonly sharedExtents = new Memo<boolean>(1 << 12);
  /** Where every extent item counts just one reference. One look at a leaf so answers for all its neighbours. */
  readonly singles = new Spans(1 << 13);
}

/** What backref walks read: the trees of a commit, or the live ones with their delayed refs. */
export class BackrefSource {
  private known: Learned | undefined = undefined;
  private knownAt = 0;

  constructor(
    readonly trees: TreeFinder,
    /** Absent if the trees cannot change. */
    readonly space?: Space,
  ) {}

  /** Any change to a tree, such as a snapshot, a reflink or a deletion, drops all that was learned. */
  get learned(): Learned {
    const changes = this.space?.store.changes ?? 0;
    if (!this.known || changes !== this.knownAt) this.known = new Learned();
    this.knownAt = changes;
    return this.known;
  }

  forget(): void {
    this.known = undefined;
  }

  extentTree(): Task<Tree> {
    return this.trees.tree(ObjectId.EXTENT_TREE);
  }
}
