import { Breach, corrupt } from '../../base/errors.js';
import type { Writer } from '../../files/state.js';
import { ItemType, MAX_LEVEL } from '../../format/constants.js';
import type { Key } from '../../format/key.js';
import type { BlockPointer } from '../../format/tree-block.js';
import type { ExtentRecord } from '../../space/backrefs/extent-reader.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { refCost } from '../../space/costs.js';
import { pace, tally } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import { referenceCount, requireRecord } from './extent-records.js';

/** A block of the trees of files, and what leads to it. */
export interface TracedBlock extends BlockPointer {
  readonly firstKey: Key;
  readonly fullBackref: boolean;
  /**
   * The tree in whose name its successor is to hold references, or nothing if they must name the block itself. Those
   * change with each move, so the successor of such a block goes to the oldest tree that holds it, if that is known.
   */
  readonly newOwner: number | undefined;
  /** Whether copying it on write must look at its backrefs. */
  readonly shared: boolean;
  /** The addresses of the nodes that point to it, in order. */
  readonly parents: number[];
  /** The trees whose top block it is. */
  readonly tops: Tree[];
}

function oldestHolder({ refs }: ExtentRecord): number | undefined {
  if (refs.some(({ type }) => type !== ItemType.TREE_BLOCK_REF)) return undefined;
  return refs.reduce((oldest, { holder }) => Math.min(oldest, holder), Infinity);
}

/** Some blocks, and every block above them in every tree that shares them: all that must change if they do. */
export class BlockAncestors {
  readonly levels = Array.from({ length: MAX_LEVEL + 1 }, (): TracedBlock[] => []);
  private readonly seen = new Set<number>();
  private readonly cursors = new Map<number, Cursor>();
  /** The shape of each tree when it was traced. */
  private readonly shapes = new Map<Tree, number>();
  /** The backrefs that name these blocks, and so change with their addresses. */
  private heldRefs = 0;

  private constructor(private readonly writer: Writer) {}

  static *of(writer: Writer, addresses: Iterable<number>): Task<BlockAncestors> {
    const ancestors = new BlockAncestors(writer);
    const { seen } = ancestors;
    const walker = yield* BackrefWalker.of(writer.state.backrefs);
    for (const address of addresses) seen.add(address);
    // The set grows while it is walked.
    for (const address of seen) {
      const record = yield* requireRecord(walker, address);
      yield* ancestors.trace(record, yield* walker.block(record));
      yield* pace();
    }
    return ancestors;
  }

  /** The metadata space that rewriting them can take, together with a change of `otherRefs` more backrefs. */
  cost(otherRefs: number): number {
    const { space } = this.writer;
    return this.seen.size * space.store.nodeSize + refCost(space, this.seen.size + this.heldRefs + otherRefs);
  }

  /** Asserts that it still describes the trees, and that no data waits to go into them or over their extents. */
  requireCurrent(): void {
    if (this.writer.state.dirty) throw new Breach('shared blocks were about to be rewritten while file data waits');
    for (const [tree, shape] of this.shapes) {
      if (tree.shape !== shape) throw new Breach(`tree ${tree.id} changed during a step of a job`);
    }
  }

  private *trace(record: ExtentRecord, block: TreeBlock): Task<void> {
    const { address, generation, level, fullBackref } = record;
    const firstKey = block.key(0);
    const traced: TracedBlock = {
      address,
      generation,
      level,
      firstKey,
      fullBackref,
      newOwner: fullBackref ? oldestHolder(record) : block.owner,
      shared: referenceCount(record) > 1 || fullBackref,
      parents: [],
      tops: [],
    };
    tally('backrefsFollowed', record.refs.length);
    for (const { type, holder } of record.refs) {
      if (type === ItemType.SHARED_BLOCK_REF) {
        traced.parents.push(holder);
        continue;
      }
      const cursor = this.cursors.get(holder) ?? new Cursor(yield* this.writer.forest.tree(holder));
      const { tree, blocks, slots } = cursor;
      if (tree.item.dropLevel > 0) throw new Breach(`the backrefs of the half-dropped tree ${holder} were followed`);
      this.cursors.set(holder, cursor);
      this.shapes.set(tree, tree.shape);
      if (tree.item.top.address === address) {
        traced.tops.push(tree);
        continue;
      }
      yield* cursor.seekLevel(firstKey, level + 1);
      if (tree.item.top.level <= level || blocks[level + 1].childAddress(slots[level + 1]) !== address) {
        throw corrupt(`tree ${holder} does not hold the block at ${address}, as a backref says`);
      }
      traced.parents.push(blocks[level + 1].address);
    }
    for (const parent of traced.parents.sort((first, second) => first - second)) this.seen.add(parent);
    if (fullBackref) this.heldRefs += block.count;
    this.levels[level].push(traced);
  }
}
