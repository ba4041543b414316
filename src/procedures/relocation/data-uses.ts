import { corrupt } from '../../base/errors.js';
import type { Range } from '../../base/range-list.js';
import { RangeSet } from '../../base/range-set.js';
import type { Writer } from '../../files/state.js';
import { ItemType } from '../../format/constants.js';
import { ExtentKind, readFileExtent } from '../../format/file-extent.js';
import type { ExtentRecord } from '../../space/backrefs/extent-reader.js';
import { CountedItems } from '../../space/backrefs/file-items.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { dataAddressAt } from '../../space/data-address.js';
import { pace, tally } from '../../task/scheduler.js';
import type { Task } from '../../task/task.js';
import type { TreeBlock } from '../../tree/block.js';
import { Cursor } from '../../tree/cursor.js';
import { referenceCount, requireRecord } from './extent-records.js';

/** How the files of all subvolumes together use one data extent. Ranges count from its start, once decompressed. */
export class DataUse {
  /** The addresses of the leaves that refer to it. */
  readonly leaves = new Set<number>();
  /** The part that each item refers to. */
  readonly ranges: Range[] = [];
  /** The parts that some file reads. */
  readonly written = new RangeSet();
  /** Whether some file has a part of it as preallocated. */
  preallocated = false;
  compression = 0;
  ramBytes: number;

  constructor(readonly record: ExtentRecord) {
    this.ramBytes = record.length;
  }
}

/** Finds every item that refers to the given data extents, by address. A leaf counts once, however many trees share it. */
export function* findDataUses(writer: Writer, records: readonly ExtentRecord[]): Task<Map<number, DataUse>> {
  const { forest, state } = writer;
  const uses = new Map(records.map((record) => [record.address, new DataUse(record)]));
  const leaves = new Set<number>();
  let cursor: Cursor | undefined;
  for (const record of records) {
    tally('backrefsFollowed', record.refs.length);
    for (const ref of record.refs) {
      if (ref.type === ItemType.SHARED_DATA_REF) {
        leaves.add(ref.holder);
        continue;
      }
      if (cursor?.tree.id !== ref.holder) cursor = new Cursor(yield* forest.tree(ref.holder));
      for (const items = new CountedItems(cursor, record, ref); yield* items.next();) leaves.add(cursor.leaf.address);
    }
    yield* pace();
  }

  const walker = yield* BackrefWalker.of(state.backrefs);
  for (const address of leaves) {
    noteItems(yield* walker.block(yield* requireRecord(walker, address)), uses);
    yield* pace();
  }
  for (const { record, ranges } of uses.values()) {
    if (ranges.length !== referenceCount(record))
      throw corrupt(`the backrefs of the extent at ${record.address} do not match the files`);
  }
  return uses;
}

function noteItems(leaf: TreeBlock, uses: ReadonlyMap<number, DataUse>): void {
  for (let slot = 0; slot < leaf.count; slot++) {
    const use = uses.get(dataAddressAt(leaf, slot));
    if (!use) continue;
    const { kind, compression, ramBytes, offset, length } = readFileExtent(leaf.view, leaf.dataAt(slot));
    if (compression !== 0) Object.assign(use, { compression, ramBytes });
    if (offset + length > use.ramBytes)
      throw corrupt(`a file reaches past the end of the extent at ${use.record.address}`);
    use.ranges.push({ start: offset, end: offset + length });
    use.leaves.add(leaf.address);
    if (kind === ExtentKind.PREALLOC) use.preallocated = true;
    else use.written.add(offset, offset + length);
  }
}
