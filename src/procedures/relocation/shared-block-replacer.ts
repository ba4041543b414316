import { copyOf, set64, viewOf } from '../../base/bytes.js';
import { Breach, BtrfsError, corrupt } from '../../base/errors.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import { EXTENT_ITEM_SIZE, ExtentField, ExtentFlag, treeRef } from '../../format/extent-item.js';
import { Key, KEY_SIZE } from '../../format/key.js';
import { isKeyedRef } from '../../space/backrefs/extent-reader.js';
import { seekExtentItem } from '../../space/extent-lookup.js';
import type { Space } from '../../space/space.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Editor } from '../../tree/editor.js';

/**
 * Frees a tree block, and makes the blocks that take its place for all who hold it. Each gets a copy of its extent
 * item and keyed backrefs, which costs far less than moving a hundred snapshots' references one by one.
 */
export class SharedBlockReplacer {
  private constructor(
    private readonly space: Space,
    readonly owner: number,
    private readonly skinny: boolean,
    private readonly item: Uint8Array,
    private readonly keyedRefs: readonly Key[],
  ) {}

  /** With a `newOwner`, that tree owns the successors, and they have no FULL_BACKREF flag. */
  static *of(space: Space, original: TreeBlock, newOwner: number | undefined): Task<SharedBlockReplacer> {
    const { address } = original;
    const { nodeSize } = space.store;
    const waiting = space.delayed.find(address);
    if (waiting && (waiting.refs.length > 0 || waiting.created || waiting.fullBackref)) {
      throw new Breach(`the tree block at ${address} is being replaced while changes to its references wait`);
    }
    const editor = new Editor(space.trees.extent);
    if (!(yield* seekExtentItem(editor, address))) throw corrupt(`the tree block at ${address} has no extent item`);
    const keyedRefs: Key[] = [];
    const item = copyOf(editor.data);
    if (newOwner !== undefined) set64(viewOf(item), ExtentField.FLAGS, ExtentFlag.TREE_BLOCK);
    const replacer = new SharedBlockReplacer(
      space,
      newOwner ?? original.owner,
      editor.type === ItemType.METADATA_ITEM,
      item,
      keyedRefs,
    );
    while ((editor.step() || (yield* editor.nextLeaf())) && editor.objectId === address && isKeyedRef(editor.type)) {
      keyedRefs.push(editor.key);
    }
    yield* editor.deleteRange(
      Key.of(address, ItemType.EXTENT_ITEM, 0),
      Key.of(address, ItemType.SHARED_DATA_REF, LAST_OFFSET),
    );
    space.groups.account(address, nodeSize, false);
    space.pin(address, address + nodeSize);
    space.pinnedCount++;
    space.store.forget(original);
    replacer.notifyObservers(original);
    return replacer;
  }

  /** A dirty block with the original's backrefs: empty, or with the entries of `contents`. */
  *create(level: number, firstKey: Key, contents?: TreeBlock): Task<TreeBlock> {
    const { space, item, skinny } = this;
    const { store, groups, generation } = space;
    const address = yield* space.allocator.allocateBlock(groups.metadata);
    if (address === undefined) throw new BtrfsError('ENOSPC', 'no space is left for a tree block');
    set64(viewOf(item), ExtentField.GENERATION, generation);
    if (!skinny) {
      firstKey.write(viewOf(item), EXTENT_ITEM_SIZE);
      item[EXTENT_ITEM_SIZE + KEY_SIZE] = level;
    }
    const editor = new Editor(space.trees.extent);
    yield* editor.put(
      skinny ? Key.of(address, ItemType.METADATA_ITEM, level) : Key.of(address, ItemType.EXTENT_ITEM, store.nodeSize),
      item,
    );
    for (const { type, offset } of this.keyedRefs) yield* editor.insert(Key.of(address, type, offset), 0);
    groups.account(address, store.nodeSize, true);
    const block = store.create({ address, generation, level }, this.owner, contents);
    this.notifyObservers(block);
    return block;
  }

  /** Those who watch the delayed refs learn of the block from two that cancel. */
  private notifyObservers({ address, bytes, level, owner }: TreeBlock): void {
    const { delayed } = this.space;
    if (delayed.observers.length === 0) return;
    for (const count of [1, -1]) delayed.queue(address, bytes.length, level, treeRef(owner, count), owner);
  }
}
