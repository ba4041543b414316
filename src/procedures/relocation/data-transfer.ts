import type { Range } from '../../base/range-list.js';
import { allocateReserved } from '../../files/data/extent-writer.js';
import type { Writer } from '../../files/state.js';
import { FILE_EXTENT_SIZE } from '../../format/file-extent.js';
import { ITEM_ENTRY_SIZE } from '../../format/tree-block.js';
import { checksumCost } from '../../space/costs.js';
import type { Task } from '../../task/task.js';
import { SpaceNeed } from '../../transaction/space-need.js';
import { BlockAncestors } from './block-ancestors.js';
import { type Checksums, copyData, type Span } from './copy-data.js';
import type { DataUse } from './data-uses.js';
import { STEP_ITEMS } from './group-space.js';
import type { Moves } from './moves.js';
import { rewriteShared } from './rewrite.js';

/** A file extent item and its backref, in half-empty leaves. */
const BYTES_PER_CUT = 4 * (ITEM_ENTRY_SIZE + FILE_EXTENT_SIZE);

/**
 * Takes data out of old extents for all who refer to them. It is written to new space first, and the trees change only
 * after that, so a lack of space or a bad read leaves everything as it was.
 */
export class DataTransfer {
  /** What is to be copied as it is stored. */
  readonly spans: Span[] = [];
  /** The checksums of what the caller has written itself. */
  readonly checksums: Checksums[] = [];
  private readonly allocated: Range[] = [];

  private constructor(
    private readonly writer: Writer,
    readonly moves: Moves,
  ) {}

  /**
   * Reserves `bytes`, lets `plan` fill that space and `moves`, and switches over, unless `plan` gives false. Gives the
   * number of nodes that it has rewritten.
   */
  static *run(
    writer: Writer,
    { uses, bytes, purpose, moves }: { uses: readonly DataUse[]; bytes: number; purpose: number; moves: Moves },
    plan: (transfer: DataTransfer) => Task<boolean>,
  ): Task<number> {
    const { space } = writer;
    const ancestors = yield* BlockAncestors.of(
      writer,
      uses.flatMap(({ leaves }) => [...leaves]),
    );
    const items = uses.reduce((total, use) => total + use.ranges.length, 0);
    yield* writer.reserve(STEP_ITEMS, purpose, bytes, ancestors.cost(items) + checksumCost(space, bytes));
    const transfer = new DataTransfer(writer, moves);
    let checksums: Checksums[] | undefined;
    try {
      if (!(yield* plan(transfer))) return 0;
      transfer.requireRoomForCuts(uses, purpose);
      checksums = transfer.checksums.concat(yield* copyData(writer, transfer.spans));
    } finally {
      while (!checksums && transfer.allocated.length > 0) transfer.undoAllocation();
    }
    yield* rewriteShared(writer, ancestors, moves, checksums);
    return ancestors.levels.slice(1).flat().length;
  }

  /** Reserved space for `length` bytes, or for as many as fit in one piece, but at least `least`. */
  *allocate(length: number, least?: number): Task<Range> {
    const range = yield* allocateReserved(this.writer.space, this.writer.reservation, length, least);
    this.allocated.push(range);
    return range;
  }

  /** Gives back what was allocated last. */
  undoAllocation(): void {
    const { space, reservation } = this.writer;
    const { start, end } = this.allocated.pop() as Range;
    space.groups.holding(start, end).giveBack(start, end);
    reservation.add(end - start, 0);
  }

  /** It must not commit, which would forget the space that has been taken. */
  private requireRoomForCuts(uses: readonly DataUse[], purpose: number): void {
    const { space } = this.writer;
    let cuts = 0;
    for (const { record, ranges } of uses) for (const range of ranges) cuts += this.moves.cutsIn(record.address, range);
    const need = new SpaceNeed(space, 0, cuts * BYTES_PER_CUT, purpose);
    need.grow(space.groups.metadata);
    if (cuts > 0 && !need.met) throw need.refusal();
  }
}
