// Copy-on-write gives one tree its own copy of a shared block. This gives all the trees that share a block the same new
// one, from the leaves up, so nothing is unshared and no state between two steps needs to be recorded.

import type { FileChange, Writer } from '../../files/state.js';
import { ObjectId } from '../../format/constants.js';
import { sharedRef } from '../../format/extent-item.js';
import { writeFileExtent } from '../../format/file-extent.js';
import type { Key } from '../../format/key.js';
import { type BlockPointer, ITEM_ENTRY_SIZE, POINTER_ENTRY_SIZE } from '../../format/tree-block.js';
import { changeHeldRefs } from '../../space/block-references.js';
import { insertChecksums } from '../../space/checksum-tree.js';
import { DATA_LEVEL } from '../../space/delayed-refs.js';
import type { Task } from '../../task/task.js';
import { ADDRESS_UNIT } from '../../tree/block-cache.js';
import type { TreeBlock } from '../../tree/block.js';
import { Editor } from '../../tree/editor.js';
import type { BlockAncestors, TracedBlock } from './block-ancestors.js';
import type { Checksums } from './copy-data.js';
import type { LeafItem, Moves } from './moves.js';
import { SharedBlockReplacer } from './shared-block-replacer.js';

/** The entries of a block that has overflowed are spread over blocks this full. */
const FILL_AFTER_SPLIT = 0.75;

/** A node's pointer. */
interface Child extends BlockPointer {
  readonly key: Key;
}

/** What has taken a block's place. */
interface Replacement {
  /** Usually one block. */
  readonly children: readonly Child[];
  /** How many more blocks the subtree has than before. */
  readonly growth: number;
  /** Whether a new block of the subtree is shared. */
  readonly shared: boolean;
}

function childOf(block: TreeBlock): Child {
  const { address, generation, level } = block;
  return { key: block.key(0), address, generation, level };
}

/** The pointers of a node, with those of some slots replaced. */
function childrenOf(node: TreeBlock, changed: ReadonlyMap<number, readonly Child[]>): Child[] {
  const level = node.level - 1;
  const kept = (slot: number): Child => ({
    key: node.key(slot),
    address: node.childAddress(slot),
    generation: node.childGeneration(slot),
    level,
  });
  return Array.from({ length: node.count }, (_, slot) => changed.get(slot) ?? kept(slot)).flat();
}

/** The successor of a node whose changed children are one block each, as they nearly always are. */
function* patchedCopy(
  replacer: SharedBlockReplacer,
  node: TreeBlock,
  changed: ReadonlyMap<number, readonly Child[]>,
): Task<TreeBlock> {
  const copy = yield* replacer.create(node.level, changed.get(0)?.[0].key ?? node.key(0), node);
  for (const [slot, [child]] of changed) {
    copy.setKey(slot, child.key);
    copy.setChild(slot, child);
  }
  return copy;
}

/** Cuts entries into the lists of as many blocks as they need. */
function spread<T>(entries: readonly T[], capacity: number, sizeOf: (entry: T) => number): T[][] {
  const total = entries.reduce((sum, entry) => sum + sizeOf(entry), 0);
  const limit = total <= capacity ? capacity : capacity * FILL_AFTER_SPLIT;
  const lists: T[][] = [];
  let filled = Infinity;
  for (const entry of entries) {
    if ((filled += sizeOf(entry)) > limit) {
      lists.push([]);
      filled = sizeOf(entry);
    }
    lists[lists.length - 1].push(entry);
  }
  return lists;
}

/**
 * Replaces every block of `ancestors`, with the items in its leaves following `moves`, and records the checksums of
 * the moved data. The caller has reserved.
 */
export function* rewriteShared(
  writer: Writer,
  ancestors: BlockAncestors,
  moves?: Moves,
  checksums: readonly Checksums[] = [],
): Task<void> {
  ancestors.requireCurrent();
  const made = yield* writer.change((change) => new Rewrite(change).run(ancestors, moves, checksums));
  // A dirty block is changed in place, which only one that has a single tree may be.
  yield* writer.upkeep(() => writer.unlocked(writer.space.store.writeSubtrees(made)));
}

class Rewrite {
  private readonly made: BlockPointer[] = [];
  /** By address, in units that keep the keys small integers. */
  private readonly replacements = new Map<number, Replacement>();

  constructor(private readonly change: FileChange) {}

  /** Gives the blocks that it has made. */
  *run(
    { levels: [leaves, ...nodes] }: BlockAncestors,
    moves: Moves | undefined,
    checksums: readonly Checksums[],
  ): Task<BlockPointer[]> {
    const { space, state } = this.change;
    const editor = new Editor(space.trees.checksum);
    for (const { address, sums } of checksums) yield* insertChecksums(editor, address, sums);
    state.logNotes.needsCommit = true;
    yield* this.leaves(leaves, moves);
    for (const traced of nodes.flat()) yield* this.node(traced);
    return this.made;
  }

  /** Leaves with the same parents lie in the same trees, so an item may be joined to one in the leaf before. */
  private *leaves(all: readonly TracedBlock[], moves: Moves | undefined): Task<void> {
    const siblingGroups = new Map<string | number, TracedBlock[]>();
    for (const traced of all) {
      const name = moves && traced.tops.length === 0 ? traced.parents.join() : traced.address;
      if (!siblingGroups.get(name)?.push(traced)) siblingGroups.set(name, [traced]);
    }
    for (const siblings of siblingGroups.values()) {
      let open: Parameters<Rewrite['leaf']> | undefined;
      for (const traced of siblings.sort((first, second) => first.firstKey.compare(second.firstKey))) {
        const block = yield* this.load(traced);
        const items = moves?.itemsOf(block, open?.[2]?.at(-1));
        if (items?.length === 0) yield* this.leaf(traced, block, items, moves);
        else {
          if (open) yield* this.leaf(...open);
          open = [traced, block, items, moves];
        }
      }
      if (open) yield* this.leaf(...open);
    }
  }

  private *node(traced: TracedBlock): Task<void> {
    const { space } = this.change;
    const original = yield* this.load(traced);
    const changed = new Map<number, readonly Child[]>();
    let growth = 0;
    let { shared } = traced;
    for (let slot = 0; slot < original.count; slot++) {
      const outcome = this.replacements.get(original.childAddress(slot) / ADDRESS_UNIT);
      if (!outcome) continue;
      changed.set(slot, outcome.children);
      growth += outcome.growth;
      shared ||= outcome.shared;
    }
    const replacer = yield* SharedBlockReplacer.of(space, original, traced.newOwner);
    const copies = [...changed.values()].every(({ length }) => length === 1)
      ? [yield* patchedCopy(replacer, original, changed)]
      : yield* this.nodesOver(childrenOf(original, changed), replacer, original);
    if (traced.fullBackref) {
      const { owner, address, bytes, level } = original;
      for (const copy of copies) {
        for (let slot = 0; slot < copy.count; slot++)
          space.delayed.queue(copy.childAddress(slot), bytes.length, level - 1, sharedRef(false, address, -1), owner);
        changeHeldRefs(space.delayed, copy, replacer.owner, traced.newOwner === undefined, 1);
      }
    }
    yield* this.recordReplacement(traced, original, replacer, copies, growth, shared);
  }

  private *leaf(
    traced: TracedBlock,
    original: TreeBlock,
    items: LeafItem[] | undefined,
    moves: Moves | undefined,
  ): Task<void> {
    const { space, state } = this.change;
    const replacer = yield* SharedBlockReplacer.of(space, original, traced.newOwner);
    const inPlace =
      !items || (items.length === original.count && items.every(({ key }, slot) => original.compare(slot, key) === 0));
    const copies = inPlace ? [yield* replacer.create(0, traced.firstKey, original)] : [];
    if (inPlace)
      items?.forEach(
        ({ moved }, slot) => moved && writeFileExtent(copies[0].view, original.dataAt(slot), moved.extent),
      );
    for (const list of inPlace ? [] : spread(items, original.capacity, ({ size }) => ITEM_ENTRY_SIZE + size)) {
      const copy = yield* replacer.create(0, list[0].key);
      copy.insertItems(
        0,
        list.map(({ key }) => key),
        list.map(({ size }) => size),
      );
      list.forEach(({ data, moved }, slot) => {
        if (data) copy.bytes.set(data, copy.dataAt(slot));
        if (moved) writeFileExtent(copy.view, copy.dataAt(slot), moved.extent);
      });
      copies.push(copy);
    }
    if (items || traced.fullBackref) {
      changeHeldRefs(space.delayed, original, original.owner, traced.fullBackref, -1);
      for (const copy of copies) changeHeldRefs(space.delayed, copy, replacer.owner, traced.newOwner === undefined, 1);
    }
    for (const { moved } of items ?? []) {
      if (!moved || !moves?.unrecorded.delete(moved.extent.address)) continue;
      space.delayed.headOf(moved.extent.address, moved.extent.diskBytes, DATA_LEVEL).created = true;
      state.decoded.forget(moved.extent.address);
    }
    yield* this.recordReplacement(traced, original, replacer, copies, 0, traced.shared);
  }

  private *nodesOver(
    children: readonly Child[],
    replacer: SharedBlockReplacer,
    { capacity }: TreeBlock,
  ): Task<TreeBlock[]> {
    const nodes: TreeBlock[] = [];
    for (const list of spread(children, capacity, () => POINTER_ENTRY_SIZE)) {
      const node = yield* replacer.create(list[0].level + 1, list[0].key);
      list.forEach((child, slot) => node.insertChild(slot, child.key, child));
      nodes.push(node);
    }
    return nodes;
  }

  private *recordReplacement(
    traced: TracedBlock,
    original: TreeBlock,
    replacer: SharedBlockReplacer,
    copies: TreeBlock[],
    growth: number,
    shared: boolean,
  ): Task<void> {
    const { change } = this;
    growth += copies.length - 1;
    const children = copies.map(childOf);
    this.replacements.set(traced.address / ADDRESS_UNIT, { children, growth, shared });
    this.made.push(...children);
    while (traced.tops.length > 0 && copies.length > 1) {
      copies = yield* this.nodesOver(copies.map(childOf), replacer, original);
      growth += copies.length;
    }
    for (const tree of traced.tops) {
      tree.setTop(copies[0]);
      tree.shape++;
      tree.item.bytesUsed += growth * original.bytes.length;
      // What is newer than a tree's last snapshot counts as its own.
      if (shared) tree.item.lastSnapshot = change.generation;
      change.space.ledger.touch(tree);
    }
    yield* change.enforceBudgets();
  }

  private load(traced: TracedBlock): Task<TreeBlock> {
    return this.change.space.store.block(traced, ObjectId.FS_TREE);
  }
}
