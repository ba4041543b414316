import type { Writer } from '../../files/state.js';
import { isShareableTree, ItemType } from '../../format/constants.js';
import type { Key } from '../../format/key.js';
import type { ExtentRecord } from '../../space/backrefs/extent-reader.js';
import { BackrefWalker } from '../../space/backrefs/walker.js';
import { refCost } from '../../space/costs.js';
import { DATA_LEVEL } from '../../space/delayed-refs.js';
import type { Task } from '../../task/task.js';
import { Editor } from '../../tree/editor.js';
import { BlockAncestors } from './block-ancestors.js';
import { DataTransfer } from './data-transfer.js';
import { type DataUse, findDataUses } from './data-uses.js';
import { Moves } from './moves.js';
import { rewriteShared } from './rewrite.js';
import { STEP_ITEMS } from './group-space.js';

/**
 * Gives extents new addresses, for all who refer to them. Of a mixed list it moves only the data, since that may
 * change the tree blocks too. Tells whether it moved them all, and how many nodes it rewrote for the data.
 */
export function* moveExtents(
  writer: Writer,
  records: readonly ExtentRecord[],
  purpose: number,
): Task<{ all: boolean; nodes: number }> {
  const data = records.filter(({ level }) => level === DATA_LEVEL);
  if (data.length > 0) return { all: data.length === records.length, nodes: yield* moveData(writer, data, purpose) };
  yield* moveBlocks(writer, records, purpose);
  return { all: true, nodes: 0 };
}

function* moveData(writer: Writer, records: readonly ExtentRecord[], purpose: number): Task<number> {
  const uses = [...(yield* findDataUses(writer, records)).values()];
  const bytes = records.reduce((total, { length }) => total + length, 0);
  const moves = new Moves();
  return yield* DataTransfer.run(writer, { uses, bytes, purpose, moves }, (transfer) => placeAll(transfer, uses));
}

function* placeAll(transfer: DataTransfer, uses: readonly DataUse[]): Task<boolean> {
  for (const use of uses) yield* place(transfer, use);
  return true;
}

/** A plain extent is cut if no free piece holds it whole. */
function* place(transfer: DataTransfer, use: DataUse): Task<void> {
  const { compression, record } = use;
  const { address, length } = record;
  for (let done = 0; done < length;) {
    const space = yield* transfer.allocate(length - done, compression ? length : undefined);
    const diskBytes = space.end - space.start;
    const ramBytes = compression ? use.ramBytes : diskBytes;
    const piece = { start: done, end: done + ramBytes };
    done += diskBytes;
    if (!use.ranges.some(({ start, end }) => start < piece.end && end > piece.start)) {
      // A piece that no file refers to would be an extent without references.
      transfer.undoAllocation();
      continue;
    }
    transfer.moves.add(address, piece, { address: space.start, diskBytes, ramBytes, compression }, 0);
    const stored = use.preallocated ? use.written.ranges(piece.start, done) : [{ start: piece.start, end: done }];
    for (const { start, end } of stored) {
      transfer.spans.push({ from: address + start, to: space.start + (start - piece.start), length: end - start });
    }
  }
}

/** The blocks of the trees that nothing shares are simply copied on write. */
function* moveBlocks(writer: Writer, records: readonly ExtentRecord[], purpose: number): Task<void> {
  const { space, forest } = writer;
  const walker = yield* BackrefWalker.of(writer.state.backrefs);
  const shareable: number[] = [];
  const others: { record: ExtentRecord; firstKey: Key }[] = [];
  for (const record of records) {
    const [{ type, holder }] = record.refs;
    if (type !== ItemType.TREE_BLOCK_REF || isShareableTree(holder)) shareable.push(record.address);
    else others.push({ record, firstKey: (yield* walker.block(record)).key(0) });
  }
  const ancestors = yield* BlockAncestors.of(writer, shareable);
  const paths = Math.min(refCost(space, others.length), others.length * space.store.height * space.store.nodeSize);
  yield* writer.reserve(STEP_ITEMS, purpose, 0, ancestors.cost(others.length) + paths);
  yield* rewriteShared(writer, ancestors);
  for (const { record, firstKey } of others) {
    const editor = new Editor(yield* forest.tree(record.refs[0].holder));
    yield* editor.seek(firstKey);
    if (editor.blocks[record.level]?.address === record.address) yield* writer.upkeep(() => editor.modify());
    yield* writer.enforceBudgets();
  }
}
