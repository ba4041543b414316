import { decodeString } from '#platform';
import { getU64 } from '../../base/bytes.js';
import { decodeText } from '../../base/text.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, DirField } from '../../format/dir-item.js';
import { Key, KEY_SIZE } from '../../format/key.js';
import { ITEM_ENTRY_SIZE } from '../../format/tree-block.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { scanLeaves } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';

/** In a leaf's entry, the item's size follows its key and its offset. */
const SIZE_AT = KEY_SIZE + 4;

/** One line of a directory listing. */
export interface ListedEntry {
  readonly name: string;
  /** An `EntryType`. */
  readonly type: number;
  readonly index: number;
}

/** Takes the lines of a listing one by one. */
export interface EntrySink {
  add(name: string, type: number, ascii: boolean): void;
}

/** Gives `sink` the entries of a directory, in the order of their making. */
export function listInto(sink: EntrySink, tree: Tree, directory: number): Task<void> {
  return scanIndexes(tree, directory, 0, (leaf, first, end) => {
    listLeaf(sink, leaf, first, end);
    return true;
  });
}

/** Up to `limit` entries of a directory, in the order of their making, from the index `from` on. */
export function* listEntries(tree: Tree, directory: number, from = 0, limit = Infinity): Task<ListedEntry[]> {
  const entries: ListedEntry[] = [];
  yield* scanIndexes(tree, directory, from, (leaf, first, end) => {
    let slot = first;
    const add = (name: string, type: number): number =>
      entries.push({ name, type, index: getU64(leaf.view, leaf.entryAt(slot++) + 9) });
    listLeaf({ add }, leaf, first, end - first > limit ? first + limit : end);
    return (limit -= end - first) > 0;
  });
  return entries;
}

function scanIndexes(
  tree: Tree,
  directory: number,
  from: number,
  visit: (leaf: TreeBlock, first: number, end: number) => boolean,
): Task<void> {
  const key = (index: number): Key => Key.of(directory, ItemType.DIR_INDEX, index);
  return scanLeaves(tree, key(from), key(LAST_OFFSET), visit);
}

/** Cutting ASCII names out of one string is quicker than decoding each. */
function listLeaf(sink: EntrySink, leaf: TreeBlock, from: number, to: number): void {
  const bytes = leaf.bytes.subarray(leaf.dataAt(to - 1), leaf.dataAt(from) + leaf.dataSize(from));
  cutNames(sink, leaf.bytes, leaf.entryAt(from), leaf.entryAt(to), bytes, decodeString(bytes, 'latin1'));
}

/** It reads bare bytes and calls little: a listing is often over before the optimiser has finished with more. */
function cutNames(
  sink: EntrySink,
  leaf: Uint8Array,
  entry: number,
  last: number,
  data: Uint8Array,
  text: string,
): void {
  for (let at = data.length; entry < last; entry += ITEM_ENTRY_SIZE) {
    // The leaf has been validated: its items are packed, and no name is longer than 255 bytes.
    at -= leaf[entry + SIZE_AT] | (leaf[entry + SIZE_AT + 1] << 8);
    const start = at + DIR_ENTRY_HEADER_SIZE;
    const end = start + data[at + DirField.NAME_LENGTH];
    let bits = 0;
    for (let i = start; i < end; i++) bits |= data[i];
    sink.add(
      bits < 0x80 ? text.slice(start, end) : decodeText(data, start, end),
      data[at + DirField.TYPE],
      bits < 0x80,
    );
  }
}
