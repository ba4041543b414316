import { corrupt } from '../../base/errors.js';
import type { MaybePromise } from '../../base/promises.js';
import { ObjectId } from '../../format/constants.js';
import { ADDRESS_UNIT } from '../../tree/block-cache.js';
import type { BlockStore } from '../../tree/block-store.js';
import type { Tree } from '../../tree/tree.js';
import type { Space } from '../space.js';

/** The trees of one state of a volume. */
export interface TreeFinder {
  readonly store: BlockStore;
  find(id: number): MaybePromise<Tree | undefined>;
}

/** Facts by address. When it is full it forgets them all, since a walk soon learns again what it needs. */
export class Memo<T> {
  private readonly facts = new Map<number, T>();
  private weight = 0;

  constructor(private readonly limit: number) {}

  get(address: number): T | undefined {
    return this.facts.get(address / ADDRESS_UNIT);
  }

  set(address: number, fact: T, weight = 1): T {
    if ((this.weight += weight) > this.limit) {
      this.facts.clear();
      this.weight = weight;
    }
    this.facts.set(address / ADDRESS_UNIT, fact);
    return fact;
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
}

/** What backref walks read: the trees of a commit, or the live ones with their delayed refs. */
export class BackrefSource {
  private known?: Learned;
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

  async extentTree(): Promise<Tree> {
    const tree = await this.trees.find(ObjectId.EXTENT_TREE);
    if (!tree) throw corrupt('the volume has no extent tree');
    return tree;
  }
}
