import { decodeString } from '#platform';
import { getU64 } from '../base/bytes.js';
import { decodeText } from '../base/text.js';
import { ItemType, LAST_OFFSET } from '../format/constants.js';
import { DIR_ENTRY_HEADER_SIZE, DirField } from '../format/dir-item.js';
import { Key } from '../format/key.js';
import type { TreeBlock } from '../tree/block.js';
import { scanLeaves } from '../tree/cursor.js';
import type { Tree } from '../tree/tree.js';

/** One line of a directory listing. */
export interface ListedEntry {
  readonly name: string;
  /** An `EntryType`. */
  readonly type: number;
  readonly index: number;
}

/** Takes the lines of a listing one by one. */
export interface EntrySink {
  add(name: string, type: number, index: number, ascii: boolean): void;
}

/** Gives `sink` up to `limit` entries of a directory, in the order of their making, from the index `from` on. */
export function listInto(sink: EntrySink, tree: Tree, directory: number, from = 0, limit = Infinity): Promise<void> {
  const last = Key.of(directory, ItemType.DIR_INDEX, LAST_OFFSET);
  return scanLeaves(tree, Key.of(directory, ItemType.DIR_INDEX, from), last, (leaf, first, end) => {
    listLeaf(sink, leaf, first, end - first > limit ? first + limit : end);
    return (limit -= end - first) > 0;
  });
}

/** Like `listInto`, as an array. */
export async function listEntries(
  tree: Tree,
  directory: number,
  from?: number,
  limit?: number,
): Promise<ListedEntry[]> {
  const entries: ListedEntry[] = [];
  await listInto({ add: (name, type, index) => entries.push({ name, type, index }) }, tree, directory, from, limit);
  return entries;
}

/** Cutting ASCII names out of one string is quicker than decoding each. */
function listLeaf(sink: EntrySink, leaf: TreeBlock, from: number, to: number): void {
  const { bytes, view } = leaf;
  const base = leaf.dataAt(to - 1);
  const text = decodeString(bytes.subarray(base, leaf.dataAt(from) + leaf.dataSize(from)), 'latin1');
  for (let slot = from; slot < to; slot++) {
    const at = leaf.dataAt(slot);
    const start = at + DIR_ENTRY_HEADER_SIZE;
    const end = start + view.getUint16(at + DirField.NAME_LENGTH, true);
    const ascii = isAscii(view, start, end);
    const name = ascii ? text.slice(start - base, end - base) : decodeText(bytes, start, end);
    sink.add(name, bytes[at + DirField.TYPE], getU64(view, leaf.entryAt(slot) + 9), ascii);
  }
}

function isAscii(view: DataView, at: number, end: number): boolean {
  let bits = 0;
  for (; at + 4 <= end; at += 4) bits |= view.getInt32(at, true);
  for (; at < end; at++) bits |= view.getUint8(at);
  return (bits & 0x80808080) === 0;
}
