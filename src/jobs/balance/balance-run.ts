import type { Job } from '../../base/job.js';
import type { FileState, Writer } from '../../files/state.js';
import { BALANCE_KEY, type BalanceItem, encodeBalanceItem } from '../../format/balance-item.js';
import { type Chunk, ChunkType, type ProfileLayout } from '../../format/chunk.js';
import { type ChunkUse, readChunkUses } from '../../procedures/chunk-uses.js';
import { findLackOfSpace } from '../../procedures/relocation/fit.js';
import type { Relocator } from '../../procedures/relocation/relocator.js';
import { groupOf } from '../../procedures/relocation/group-space.js';
import { noBalance, requireNoPausedBalance, storedBalance } from '../../procedures/stored-balance.js';
import type { Pool } from '../../space/block-group.js';
import { unlessAborted } from '../../task/concurrency.js';
import { reportProgress } from '../../task/progress.js';
import { ready, type Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import type { Transactions } from '../../transaction/transactions.js';
import { writeIfWritable } from '../../transaction/write-if-writable.js';
import { Editor } from '../../tree/editor.js';
import { filtersFor, forResumption, matchesFilters, requirePossible, selectChunks } from './filters.js';

/** Makes the profiles that a balance converts to those of new chunks. */
function adoptProfiles({ space }: Writer, item: BalanceItem): void {
  for (const pool of space.groups.pools) pool.profile = filtersFor(item, pool.type)?.convert ?? pool.profile;
}

/** Linux resumes a balance of mixed groups only if it has the same filters for data and for metadata. */
function asStored({ space }: Writer, item: BalanceItem): BalanceItem {
  if (!space.groups.pools.some(({ type }) => type === ChunkType.MIXED)) return item;
  const filters = filtersFor(item, ChunkType.MIXED);
  return { ...item, data: filters, metadata: filters };
}

function* chooseNew({ space, forest }: Writer, item: BalanceItem): Task<BalanceItem> {
  requirePossible(space.store.volume, item);
  yield* requireNoPausedBalance(forest);
  return item;
}

function* chooseStored({ space, forest }: Writer): Task<BalanceItem> {
  const item = yield* storedBalance(forest);
  if (!item) throw noBalance();
  // A volume that has lost a device meanwhile must not be converted to a profile that needs it.
  requirePossible(space.store.volume, { ...item, force: true });
  return forResumption(item);
}

/** The chunks that a balance would take now. */
export function* previewBalance(transactions: Transactions<FileState>, item: BalanceItem, job: Job): Task<ChunkUse[]> {
  requirePossible(transactions.store.volume, item);
  if (transactions.isWritable && !transactions.openTransaction)
    yield* writeIfWritable(transactions, (writer) => writer.updateTrees(), job);
  return selectChunks(yield* unlessAborted(readChunkUses(transactions), job.signal), item);
}

/** Selects the chunks of a new balance or of the unfinished one, and commits the balance item. */
export function* beginBalance(
  writer: Writer,
  wanted: BalanceItem | 'stored',
): Task<{ item: BalanceItem; selected: ChunkUse[] }> {
  const { space, forest } = writer;
  const item = yield* wanted === 'stored' ? chooseStored(writer) : chooseNew(writer, wanted);
  yield* writer.commit();
  const selected = selectChunks(
    space.groups.within().map(({ chunk, used }) => ({ chunk, used })),
    item,
  );
  const chunks = new Set(selected.map(({ chunk }) => chunk));
  const profileOf = ({ type, profile, groups }: Pool): ProfileLayout => {
    const convert = filtersFor(item, type)?.convert;
    return convert && groups.every(({ chunk }) => chunks.has(chunk) || chunk.profile === convert) ? convert : profile;
  };
  const converts = space.groups.pools.some((pool) => profileOf(pool) !== pool.profile);
  const refusal = converts ? findLackOfSpace(space, { profileOf }) : undefined;
  if (refusal && !(yield* storedBalance(forest))) throw refusal;
  yield* writer.reserve(1, Purpose.DROP_TREE);
  yield* writer.change(() => new Editor(forest.root).put(BALANCE_KEY, encodeBalanceItem(asStored(writer, item))));
  yield* writer.commit();
  adoptProfiles(writer, item);
  return { item, selected };
}

/** One pass of a balance over the chunks that it has selected. */
export class BalanceRun {
  relocated = 0;
  /** Bytes: of the chunks that are finished or on their way, and of all. */
  readonly progress = { done: 0, total: 0 };
  private finishedBytes = 0;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly relocator: Relocator,
    private readonly item: BalanceItem,
    private readonly job: Job,
  ) {}

  *run(selected: readonly ChunkUse[]): Task<void> {
    const known = new Set(this.transactions.store.volume.chunks.all);
    const wait = { patient: true, signal: this.job.signal };
    for (let queue = selected; queue.length > 0;) {
      for (const { used } of queue) this.progress.total += used;
      const chunks = queue.map(({ chunk }) => chunk);
      for (const [index, use] of queue.entries()) yield* this.relocate(use, chunks.slice(index + 1));
      queue = yield* this.transactions.write((writer) => ready(this.unconvertedChunks(writer, known)), wait);
    }
    yield* reportProgress(this.job, this.progress.done, this.progress.total);
  }

  private *relocate({ chunk, used }: ChunkUse, avoid: readonly Chunk[]): Task<void> {
    const filters = filtersFor(this.item, chunk.type) ?? {};
    const report = (moved: number): Task<void> => {
      this.progress.done = this.finishedBytes + Math.min(moved, used);
      return reportProgress(this.job, this.progress.done, this.progress.total);
    };
    const proceed = (writer: Writer, moved: number): boolean => {
      adoptProfiles(writer, this.item);
      // It may have filled up since it was selected.
      return moved > 0 || matchesFilters(groupOf(writer.space, chunk) ?? { chunk, used }, filters);
    };
    if (yield* this.relocator.relocate(chunk, { avoid, proceed, onMoved: report, signal: this.job.signal }))
      this.relocated++;
    this.progress.done = this.finishedBytes += used;
  }

  /** A rollback forgets the new profiles, so until the next step others may have made chunks with the old ones. */
  private unconvertedChunks(writer: Writer, known: Set<Chunk>): ChunkUse[] {
    adoptProfiles(writer, this.item);
    const unconvertedChunks = writer.space.groups
      .within()
      .filter(({ chunk, pool }) => !known.has(chunk) && chunk.profile !== pool.profile);
    for (const { chunk } of unconvertedChunks) known.add(chunk);
    return unconvertedChunks.map(({ chunk, used }) => ({ chunk, used }));
  }
}
