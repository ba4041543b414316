import { getI64 } from '../../base/bytes.js';
import { ItemType, LAST_OFFSET } from '../../format/constants.js';
import {
  type Backref,
  ExtentField,
  ExtentFlag,
  inlineRefSize,
  inlineRefsStart,
  isExtentItem,
  readInlineRef,
  readKeyedRef,
  readRefCount,
  sameHolder,
} from '../../format/extent-item.js';
import { Key } from '../../format/key.js';
import { ready, type Task } from '../../task/task.js';
import { Cursor } from '../../tree/cursor.js';
import type { Tree } from '../../tree/tree.js';
import { DATA_LEVEL, type RefHead } from '../delayed-refs.js';
import { seekExtentItem } from '../extent-lookup.js';
import type { Space } from '../space.js';

/** A tree block or a data extent that is in use. */
export interface ExtentRecord {
  readonly address: number;
  readonly length: number;
  /** A tree block's level, or `DATA_LEVEL`. */
  readonly level: number;
  /** The transaction that allocated it. */
  readonly generation: number;
  /** Whether the references that a tree block holds name the block itself, and not its owner. */
  readonly fullBackref: boolean;
  /** Its backrefs, with the delayed changes applied. There is at least one. */
  readonly refs: readonly Backref[];
}

const BATCH_RECORDS = 512;

/** Whether a key type is that of a backref which is an item of its own. */
export function isKeyedRef(type: number): boolean {
  return type >= ItemType.TREE_BLOCK_REF && type <= ItemType.SHARED_DATA_REF;
}

function applyChanges(refs: Backref[], head: RefHead): Backref[] {
  const stored = refs.length;
  for (const change of head.refs) {
    let index = 0;
    while (index < stored && !sameHolder(refs[index], change)) index++;
    if (index < stored) refs[index].count += change.count;
    else refs.push({ ...change });
  }
  return refs.filter(({ count }) => count > 0);
}

/** A stored extent once the delayed refs have run, unless they free it. */
function withChanges(record: ExtentRecord & { refs: Backref[] }, head: RefHead | undefined): ExtentRecord | undefined {
  if (head) record.refs = applyChanges(record.refs, head);
  return record.refs.length > 0 ? record : undefined;
}

/** Reads extents as they will be once the delayed refs have run. It keeps its place, and serves one call at a time. */
export class ExtentReader {
  private readonly cursor: Cursor;

  constructor(
    extentTree: Tree,
    private readonly space: Space | undefined,
  ) {
    this.cursor = new Cursor(extentTree);
  }

  /** The extent that starts at `address`. With `enough`, some backrefs may be left out once there are that many. */
  *at(address: number, enough = Infinity): Task<ExtentRecord | undefined> {
    const head = this.space?.delayed.find(address);
    if (head?.created) return this.unrecorded(head);
    return (yield* seekExtentItem(this.cursor, address)) ? yield* this.read(enough) : undefined;
  }

  /** The extent that holds `address`. */
  *containing(address: number): Task<ExtentRecord | undefined> {
    if (yield* this.seekContaining(address)) return yield* this.read(Infinity);
    const delayed = this.space?.delayed;
    const head = delayed?.find(address) ?? delayed?.createdWithin(address, address + 1)[0];
    return head?.created ? this.unrecorded(head) : undefined;
  }

  /** The first extents that overlap `[start, end)`, in order: `limit` of them, or all that there are. */
  *within(start: number, end: number, limit: number): Task<ExtentRecord[]> {
    const cursor = this.cursor.readAhead('always-forward', Key.of(Math.min(end, Number.MAX_SAFE_INTEGER), 0, 0));
    const records: ExtentRecord[] = [];
    let more = (yield* this.seekContaining(start)) || (yield* cursor.seekAtLeast(Key.of(start, 0, 0)));
    for (; more && cursor.objectId < end; more = cursor.step() || (yield* cursor.nextLeaf())) {
      const record = isExtentItem(cursor.type) ? yield* this.read(Infinity) : undefined;
      if (record && records.push(record) === limit) end = record.address + record.length;
    }
    cursor.readAhead('none');
    const created = this.space?.delayed.createdWithin(start, end) ?? [];
    if (created.length === 0) return records;
    for (const head of created.slice(0, limit)) records.push(this.unrecorded(head) as ExtentRecord);
    return records.sort((first, second) => first.address - second.address).slice(0, limit);
  }

  /** Visits every extent that overlaps `[start, end)`, in order, and pauses after each batch. No tree may change meanwhile. */
  *forEach(
    start: number,
    end: number,
    visit: (extent: ExtentRecord) => Task<void>,
    pause: () => Task<void>,
  ): Task<void> {
    while (start < end) {
      const records = yield* this.within(start, end, BATCH_RECORDS);
      const last = records.at(BATCH_RECORDS - 1);
      start = last ? last.address + last.length : end;
      for (const record of records) yield* visit(record);
      yield* pause();
    }
  }

  private *seekContaining(address: number): Task<boolean> {
    const { cursor } = this;
    if (!(yield* cursor.seekAtMost(Key.of(address, ItemType.METADATA_ITEM, LAST_OFFSET)))) return false;
    // Keyed backrefs and a block group's item sort behind the item of the extent at their address.
    const isOnExtent = isExtentItem(cursor.type) || (yield* seekExtentItem(cursor, cursor.objectId));
    return isOnExtent && address < cursor.objectId + this.length;
  }

  private get length(): number {
    const { cursor } = this;
    return cursor.type === ItemType.METADATA_ITEM ? cursor.tree.store.nodeSize : cursor.offset;
  }

  private unrecorded(head: RefHead): ExtentRecord | undefined {
    const { address, length, level, fullBackref } = head;
    const refs = applyChanges([], head);
    const generation = this.space?.generation ?? 0;
    return refs.length > 0 ? { address, length, level, generation, fullBackref, refs } : undefined;
  }

  /** Decodes the extent item that the cursor is on, and leaves the cursor on the last item that it needed. */
  private read(enough: number): Task<ExtentRecord | undefined> {
    const { cursor, length } = this;
    const { objectId: address, type, dataAt, dataSize } = cursor;
    const { view, bytes } = cursor.leaf;
    const head = this.space?.delayed.find(address);
    const flags = view.getUint32(dataAt + ExtentField.FLAGS, true);
    const generation = getI64(view, dataAt + ExtentField.GENERATION);
    const first = inlineRefsStart(view, dataAt, type);
    let level = DATA_LEVEL;
    if (flags & ExtentFlag.TREE_BLOCK) level = type === ItemType.METADATA_ITEM ? cursor.offset : bytes[first - 1];

    const stored: Backref[] = [];
    let missing = readRefCount(view, dataAt);
    for (let at = first; at < dataAt + dataSize; at += inlineRefSize(bytes[at])) {
      const ref = readInlineRef(view, at);
      missing -= ref.count;
      if (ref.count > 0) stored.push(ref);
    }
    const fullBackref = (flags & ExtentFlag.FULL_BACKREF) !== 0 || (head?.fullBackref ?? false);
    const record = { address, length, level, generation, fullBackref, refs: stored };
    // Each delayed change can take one backref away.
    if (missing > 0) return this.readKeyed(record, head, missing, enough + (head?.refs.length ?? 0));
    return ready(withChanges(record, head));
  }

  private *readKeyed(
    record: ExtentRecord & { refs: Backref[] },
    head: RefHead | undefined,
    missing: number,
    enough: number,
  ): Task<ExtentRecord | undefined> {
    const { cursor } = this;
    const { address, refs } = record;
    while (missing > 0 && refs.length < enough && (cursor.step() || (yield* cursor.nextLeaf()))) {
      if (cursor.objectId !== address || !isKeyedRef(cursor.type)) {
        cursor.slots[0]--;
        break;
      }
      const ref = readKeyedRef(cursor.leaf.view, cursor.dataAt, cursor.type, cursor.offset);
      missing -= ref.count;
      refs.push(ref);
    }
    return withChanges(record, head);
  }
}
