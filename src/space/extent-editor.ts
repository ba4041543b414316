import { getI64, set64 } from '../base/bytes.js';
import { corrupt } from '../base/errors.js';
import { ItemType } from '../format/constants.js';
import {
  type Backref,
  backrefKey,
  compareInlineRefs,
  EXTENT_ITEM_SIZE,
  ExtentField,
  ExtentFlag,
  inlineRefSize,
  inlineRefsStart,
  keyedRefSize,
  maxExtentItemSize,
  readInlineRef,
  readKeyedRef,
  readRefCount,
  sameHolder,
  TREE_BLOCK_INFO_SIZE,
  writeInlineRef,
  writeKeyedRef,
} from '../format/extent-item.js';
import { Incompat } from '../format/features.js';
import { Key, KEY_SIZE } from '../format/key.js';
import type { Task } from '../task/task.js';
import { Editor } from '../tree/editor.js';
import type { Tree } from '../tree/tree.js';
import { DATA_LEVEL, type RefHead } from './delayed-refs.js';
import { seekExtentItem } from './extent-lookup.js';

function totalCount(refs: readonly Backref[]): number {
  return refs.reduce((total, { count }) => total + count, 0);
}

/** Applies delayed refs to the extent tree. It keeps its place, so extents in address order need few searches. */
export class ExtentEditor {
  private readonly editor: Editor;
  private readonly skinny: boolean;

  constructor(tree: Tree) {
    this.editor = new Editor(tree);
    this.skinny = (tree.store.volume.superblock.incompat & Incompat.SKINNY_METADATA) !== 0;
  }

  /** Inserts the item of a new extent, with its first backref. */
  *create(head: RefHead, ref: Backref, generation: number): Task<void> {
    const { editor } = this;
    const { address, level } = head;
    const isData = level === DATA_LEVEL;
    const withInfo = !isData && !this.skinny;
    const headerSize = EXTENT_ITEM_SIZE + (withInfo ? TREE_BLOCK_INFO_SIZE : 0);
    const key =
      isData || withInfo
        ? Key.of(address, ItemType.EXTENT_ITEM, head.length)
        : Key.of(address, ItemType.METADATA_ITEM, level);
    yield* editor.insert(key, headerSize + inlineRefSize(ref.type));
    const { view } = editor.dirtyLeaf;
    const at = editor.dataAt;
    set64(view, at + ExtentField.REFS, ref.count);
    set64(view, at + ExtentField.GENERATION, generation);
    set64(view, at + ExtentField.FLAGS, isData ? ExtentFlag.DATA : ExtentFlag.TREE_BLOCK);
    if (withInfo) {
      head.firstKey?.write(view, at + EXTENT_ITEM_SIZE);
      view.setUint8(at + EXTENT_ITEM_SIZE + KEY_SIZE, level);
    }
    writeInlineRef(view, at + headerSize, ref);
  }

  *setFullBackref(head: RefHead): Task<void> {
    yield* this.open(head);
    const { view } = this.editor.dirtyLeaf;
    const at = this.editor.dataAt + ExtentField.FLAGS;
    view.setUint32(at, view.getUint32(at, true) | ExtentFlag.FULL_BACKREF, true);
  }

  /** Adds or drops references. If they were the last, the item is deleted and its generation returned. */
  *change(head: RefHead, change: Backref): Task<number | undefined> {
    const { editor } = this;
    yield* this.open(head);
    const { view, bytes } = editor.dirtyLeaf;
    const { dataAt, dataSize } = editor;
    const before = readRefCount(view, dataAt);
    const generation = getI64(view, dataAt + ExtentField.GENERATION);
    const remaining = before + change.count;
    set64(view, dataAt + ExtentField.REFS, remaining);

    const first = inlineRefsStart(view, dataAt, editor.type);
    const end = dataAt + dataSize;
    let inlineCount = 0;
    let at = first;
    for (; at < end; at += inlineRefSize(bytes[at])) {
      // A block under many snapshots has a long list, whose other refs need no decoding.
      if (head.level !== DATA_LEVEL && view.getInt32(at + 1, true) !== (change.holder | 0)) {
        inlineCount++;
        continue;
      }
      const stored = readInlineRef(view, at);
      inlineCount += stored.count;
      if (!sameHolder(stored, change)) continue;
      if (this.addTo(stored, change, head) > 0) writeInlineRef(view, at, stored);
      else if (remaining > 0) yield* editor.splice(at - dataAt, -inlineRefSize(stored.type));
      break;
    }
    if (at === end) {
      const size = inlineRefSize(change.type);
      // Once any ref is keyed, new ones are too: the same holder must not be listed both ways.
      const inline = inlineCount === before && dataSize + size < maxExtentItemSize(editor.tree.store.nodeSize);
      if (inline && change.count > 0) yield* this.insertInline(first - dataAt, change, head);
      else yield* this.changeKeyed(head, change);
      if (remaining === 0) yield* this.open(head);
    }
    if (remaining > 0) return undefined;
    if (remaining < 0) throw this.miscounted(head);
    yield* editor.remove();
    return generation;
  }

  /**
   * Like `change` for each of several, with one rewrite of the item. It gives false, and changes nothing, unless the
   * backrefs are all inline both before and after.
   */
  *changeInline(head: RefHead, changes: readonly Backref[]): Task<number | undefined | false> {
    const { editor } = this;
    yield* this.open(head);
    const { view, bytes } = editor.dirtyLeaf;
    const { dataAt, dataSize } = editor;
    const first = inlineRefsStart(view, dataAt, editor.type) - dataAt;
    const refs: Backref[] = [];
    for (let at = dataAt + first; at < dataAt + dataSize; at += inlineRefSize(bytes[at]))
      refs.push(readInlineRef(view, at));
    if (totalCount(refs) !== readRefCount(view, dataAt)) return false;
    const storedCount = refs.length;
    for (const change of changes) {
      let index = 0;
      while (index < storedCount && !sameHolder(refs[index], change)) index++;
      if (index < storedCount) this.addTo(refs[index], change, head);
      else if (this.checked(change.count, head) > 0) refs.push(change);
    }
    const kept = refs.filter(({ count }) => count > 0);
    if (kept.length === 0) {
      const generation = getI64(view, dataAt + ExtentField.GENERATION);
      yield* editor.remove();
      return generation;
    }
    const size = kept.reduce((total, { type }) => total + inlineRefSize(type), first);
    if (size >= maxExtentItemSize(bytes.length)) return false;
    if (refs.length > storedCount) kept.sort(compareInlineRefs);
    yield* editor.splice(first, size - dataSize);
    set64(editor.dirtyLeaf.view, editor.dataAt + ExtentField.REFS, totalCount(kept));
    let at = editor.dataAt + first;
    for (const ref of kept) {
      writeInlineRef(editor.dirtyLeaf.view, at, ref);
      at += inlineRefSize(ref.type);
    }
    return undefined;
  }

  private *open(head: RefHead): Task<void> {
    const { editor } = this;
    if (!(yield* seekExtentItem(editor, head.address))) throw corrupt(`the extent at ${head.address} has no item`);
    const isData = (editor.leaf.bytes[editor.dataAt + ExtentField.FLAGS] & ExtentFlag.DATA) !== 0;
    if (isData !== (head.level === DATA_LEVEL) || (isData && editor.offset !== head.length)) {
      throw corrupt(`the extent at ${head.address} is not what a reference to it says`);
    }
    if (!editor.leaf.dirty) yield* editor.modify();
  }

  private addTo(stored: Backref, change: Backref, head: RefHead): number {
    return (stored.count = this.checked(stored.count + change.count, head));
  }

  private checked(count: number, head: RefHead): number {
    if (count < 0 || (count > 1 && head.level !== DATA_LEVEL)) throw this.miscounted(head);
    return count;
  }

  private *insertInline(offset: number, ref: Backref, head: RefHead): Task<void> {
    const { editor } = this;
    this.checked(ref.count, head);
    while (offset < editor.dataSize) {
      const stored = readInlineRef(editor.leaf.view, editor.dataAt + offset);
      if (compareInlineRefs(ref, stored) < 0) break;
      offset += inlineRefSize(stored.type);
    }
    yield* editor.splice(offset, inlineRefSize(ref.type));
    writeInlineRef(editor.dirtyLeaf.view, editor.dataAt + offset, ref);
  }

  private *changeKeyed(head: RefHead, change: Backref): Task<void> {
    const { editor } = this;
    const read = (): Backref => readKeyedRef(editor.leaf.view, editor.dataAt, editor.type, editor.offset);
    // A data ref whose hash is taken has the next free offset, and a deletion may since have left a gap before it.
    let vacant = backrefKey(head.address, change);
    for (let more = yield* editor.seekAtLeast(vacant); more; more = editor.step() || (yield* editor.nextLeaf())) {
      if (!editor.isOn(head.address, change.type)) break;
      const stored = read();
      if (sameHolder(stored, change)) {
        if (this.addTo(stored, change, head) === 0) return yield* editor.remove();
        yield* editor.modify();
        return writeKeyedRef(editor.dirtyLeaf.view, editor.dataAt, stored);
      }
      if (editor.leaf.compare(editor.slot, vacant) === 0) vacant = vacant.nextOffset();
      else if (change.count > 0) break;
    }
    this.checked(change.count, head);
    yield* editor.insert(vacant, keyedRefSize(change.type));
    writeKeyedRef(editor.dirtyLeaf.view, editor.dataAt, change);
  }

  private miscounted(head: RefHead): Error {
    return corrupt(`the references to the extent at ${head.address} do not match its backrefs`);
  }
}
