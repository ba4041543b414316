import { Breach, corrupt } from '../base/errors.js';
import { ChunkType, profileFeatures } from '../format/chunk.js';
import { ObjectId } from '../format/constants.js';
import { Incompat } from '../format/features.js';
import { FIRST_KEY } from '../format/key.js';
import { BACKUP_TREES, type Superblock, withBackup } from '../format/superblock.js';
import type { BlockPointer } from '../format/tree-block.js';
import { globalReserve } from '../space/costs.js';
import type { Holds } from '../space/holds.js';
import { holdsSpareData } from '../space/linux-spare.js';
import type { Accounts } from '../space/quota/accounts.js';
import type { Groups } from '../space/quota/groups.js';
import { Space } from '../space/space.js';
import { OnDemand } from '../task/on-demand.js';
import type { TaskQueue } from '../task/task-queue.js';
import type { Task } from '../task/task.js';
import type { BlockStore } from '../tree/block-store.js';
import { Editor } from '../tree/editor.js';
import { saveDeviceErrors } from './device-errors.js';
import { Forest } from './forest.js';

/** Only the first rounds can be large. In later ones, writing blocks out would make as much work as they do. */
const ROUNDS_THAT_MAY_WRITE = 2;
const MAX_ROUNDS = 1000;

/** Loaded late, so that a page downloads it only for a volume with quotas. */
export const quotaAccounting = new OnDemand(() => import('../space/quota/index.js'));

/** The running transaction: the live trees, and their space. A rollback or an abort drops it whole. */
export class RunningTransaction {
  readonly space: Space;
  readonly forest: Forest;
  /** Superblock fields that the next commit is to change. */
  superblockChanges: Partial<Superblock> = {};
  /** Present while quotas are enabled. */
  quotas: Accounts | undefined = undefined;
  private changesAtCommit: number;

  constructor(
    readonly store: BlockStore,
    holds: Holds,
    caching: TaskQueue,
  ) {
    this.space = new Space(store, holds, caching);
    this.forest = new Forest(store, store.volume.superblock, this.space.ledger);
    this.changesAtCommit = store.changes;
  }

  /** Starts from the last commit. */
  static *load(store: BlockStore, holds: Holds, caching: TaskQueue): Task<RunningTransaction> {
    const running = new RunningTransaction(store, holds, caching);
    running.space.trees = yield* running.forest.spaceTrees();
    yield* running.space.load();
    const { incompat, generation } = store.volume.superblock;
    const quotaTree = incompat & Incompat.SIMPLE_QUOTA ? undefined : yield* running.forest.find(ObjectId.QUOTA_TREE);
    if (quotaTree) yield* running.startQuotas(yield* (yield* quotaAccounting).Groups.load(quotaTree, generation));
    return running;
  }

  /** Whether there is anything to commit. */
  get modified(): boolean {
    return this.store.changes !== this.changesAtCommit;
  }

  get incompat(): number {
    return this.superblockChanges.incompat ?? this.store.volume.superblock.incompat;
  }

  changeSuperblock(changes: Partial<Superblock>): void {
    this.superblockChanges = { ...this.superblockChanges, ...changes };
    this.store.changes++;
  }

  *startQuotas(groups: Groups): Task<void> {
    const { Accounts } = yield* quotaAccounting;
    const { store } = this;
    this.quotas = new Accounts(groups, this.space, this.forest, () => new Forest(store, store.volume.superblock));
  }

  /** Turns on an incompatible feature that is about to be used. */
  useFeature(flag: number): void {
    if (!(this.incompat & flag)) this.changeSuperblock({ incompat: this.incompat | flag });
  }

  /** Runs delayed refs and saves root items until that changes nothing more. `between` may write blocks out. */
  *runDelayedRefs(between?: () => Task<void>): Task<void> {
    const { space, forest } = this;
    const { touched } = space.ledger;
    for (let round = 0; !space.isRecorded || touched.size > 0; round++) {
      if (round === MAX_ROUNDS) throw corrupt('the extent tree does not come to rest');
      yield* space.runRound(round < ROUNDS_THAT_MAY_WRITE ? between : undefined);
      for (const tree of [...touched]) {
        touched.delete(tree);
        yield* forest.save(tree);
      }
    }
  }

  /** Returns the device space of empty block groups. Only a caller that lacks space takes the spare data bytes too. */
  removeVacantGroups(keepSpareData = false): Task<void> {
    const reserve = globalReserve(this.space);
    return this.space.removeVacantGroups((group) => {
      const { pool, offered } = group;
      if (keepSpareData && holdsSpareData(group)) return true;
      return pool.unreserved - offered < (pool.type === ChunkType.DATA ? 0 : 2 * reserve);
    });
  }

  /** The first half of a commit: finishes the trees, and gives the superblock that points to them. */
  *prepare(between: () => Task<void>): Task<Superblock> {
    const { space, forest } = this;
    const { volume } = this.store;
    // The superblock's generation is also that of the root tree's top block.
    const editor = new Editor(forest.root);
    yield* editor.seek(FIRST_KEY);
    yield* editor.modify();
    yield* saveDeviceErrors(forest);
    yield* this.runDelayedRefs(between);
    if (this.quotas) {
      yield* this.quotas.close(between);
      yield* this.runDelayedRefs();
    }

    const roots: BlockPointer[] = [];
    for (const id of BACKUP_TREES) roots.push((yield* forest.tree(id)).item.top);
    const last = { ...volume.superblock, ...this.superblockChanges };
    const bytesUsed = space.groups.used;
    return {
      ...last,
      generation: space.generation,
      root: forest.root.item.top,
      chunkRoot: forest.chunk.item.top,
      logRoot: undefined,
      incompat: last.incompat | profileFeatures(volume.chunks.all),
      bytesUsed,
      // A UUID tree that was stale stays marked so, for Linux to check.
      uuidTreeGeneration: last.uuidTreeGeneration === last.generation ? space.generation : last.uuidTreeGeneration,
      systemChunks: space.groups.system.groups.map(({ chunk }) => chunk),
      backups: withBackup(last.backups, {
        roots,
        totalBytes: last.totalBytes,
        bytesUsed,
        deviceCount: last.deviceCount,
      }),
    };
  }

  /** The second half: tree blocks, flush, superblocks, flush. It changes no tree, so readers may go on. */
  *write(superblock: Superblock): Task<void> {
    const { store, space } = this;
    const { changes } = store;
    space.requireRecorded();
    yield* store.writeAll(this.forest.topsForCommit());
    if (store.changes !== changes) throw new Breach('a tree changed while a commit was being written');
    yield* store.volume.publish(superblock);
  }

  /** Begins the next transaction. */
  afterCommit(): void {
    this.superblockChanges = {};
    this.changesAtCommit = this.store.changes;
    this.space.afterCommit();
  }
}
