import { modulesAreLocal, workerAdvice } from '#platform';
import type { Environment } from '../base/environment.js';
import { BtrfsError, hasCode, reasonOf } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { cleanOrphan } from '../files/directory/orphans.js';
import { loadInode, loadOpenInode } from '../files/inode/storage.js';
import type { HeatMap } from '../files/memory/heat.js';
import { type InodeId, OpenFiles } from '../files/memory/open-files.js';
import type { FileServices, FileSettings } from '../files/memory/services.js';
import { SmallWrites } from '../files/memory/small-writes.js';
import { Watchers } from '../files/memory/watchers.js';
import { resolveSubvolume } from '../files/path/resolve.js';
import { type FileAccess, FileState, type Reclaim, type Writer } from '../files/state.js';
import { defaultSubvolume } from '../files/subvolume/links.js';
import { isSubvolumeId, ObjectId } from '../format/constants.js';
import { Cleaner } from '../jobs/clean/cleaner.js';
import { rareJobs } from '../jobs/on-demand.js';
import { Scrubber } from '../jobs/scrub/scrubber.js';
import { hostEnvironment } from '../platform/host-environment.js';
import { ExclusiveJobs } from '../procedures/exclusive-jobs.js';
import { requireUsableDevice } from '../procedures/usable-device.js';
import type { Holds } from '../space/holds.js';
import { untilEnded } from '../task/concurrency.js';
import { canDiscard } from '../task/device-requests.js';
import { ReadWriteLock } from '../task/locks.js';
import { currentFiber, type Scheduler } from '../task/scheduler.js';
import { type Task, withCleanUp } from '../task/task.js';
import { Forest } from '../transaction/forest.js';
import { MountQueues } from '../transaction/mount-queues.js';
import { openVolume } from '../transaction/open-volume.js';
import { Transactions, type TransactionSettings } from '../transaction/transactions.js';
import type { BlockStore } from '../tree/block-store.js';
import { describeAbsences, isSeed } from '../volume/assemble.js';
import { MountClaims } from '../volume/claims.js';
import { locateVolumes } from '../volume/locate.js';
import type { Repair } from '../volume/repairs.js';
import { Maintenance, type MaintenanceSettings } from './maintenance.js';
import { requireWritable } from './obstacles.js';
import { cleanAllOrphans } from './orphans.js';
import { enterBestState } from './rescue.js';
import { removeOldSpaceCache } from './space-cache.js';

/** The checked options of a mount. */
export interface MountSettings extends FileSettings, TransactionSettings, MaintenanceSettings {
  /** Absent if the caller left it open: the mount is then writable unless the devices or their state speak against it. */
  readonly readOnly: boolean | undefined;
  readonly subvolume: string | number | undefined;
  readonly partition: number | undefined;
  readonly diskSectorSize: number | undefined;
  readonly cacheSize: number;
  readonly degraded: boolean;
  /** As the scheduler is. */
  readonly synchronous: boolean;
  readonly readPolicy: string;
  readonly queueDepth: number;
  readonly readahead: boolean;
  readonly onRepair: ((repair: Repair) => void) | undefined;
  readonly threadPool: number | 'auto';
  readonly environment: Environment;
}

/** A mounted volume: it puts the parts of the engine together, and takes them apart again. */
export class Mount implements FileServices {
  readonly environment: Environment;
  readonly openFiles = new OpenFiles();
  readonly watchers = new Watchers(() => this.transactions.openTransaction);
  readonly queues: MountQueues;
  readonly transactions: Transactions<FileState>;
  readonly holds: Holds;
  readonly cleaner: Cleaner;
  readonly scrubber: Scrubber;
  readonly maintenance: Maintenance;
  readonly claims: MountClaims;
  /** The jobs that move chunks or change the set of devices. */
  readonly deviceJobs = new ExclusiveJobs();
  /** Held by each change of the quota groups, since a rescan counts on them staying as they are. */
  readonly quotaLock = new ReadWriteLock();
  /** What the caller should know of the state in which the volume was found. */
  readonly warnings: string[] = [];
  heat: HeatMap | undefined;
  smallWrites: SmallWrites | undefined;
  topSubvolume: number = ObjectId.FS_TREE;
  private replayFailure?: BtrfsError;
  /** The first superblock is bad, until a commit has replaced it. */
  private fellBack = false;

  private constructor(
    /** Drives every task of the mount. */
    readonly scheduler: Scheduler,
    readonly store: BlockStore,
    public settings: MountSettings,
  ) {
    this.environment = settings.environment;
    store.fetcher.timed = settings.environment === hostEnvironment;
    this.queues = new MountQueues(scheduler, settings.threadPool);
    const createState = (forest: Forest, space: FileState['space']): FileState =>
      new FileState(this, this.reclaim, forest, space);
    this.transactions = new Transactions(store, this.environment, this.queues, () => this.settings, createState);
    this.transactions.background.onWarning = this.warn;
    this.queues.pool.listener = {
      startFailed: (reason) =>
        this.warn(
          `worker threads cannot start (${reason}), so their work runs on the calling thread: ${workerAdvice}. \`threadPool: 0\` asks for none`,
        ),
      workerDied: (cause) => this.transactions.background.report('a worker thread', cause),
    };
    this.holds = this.transactions.holds;
    this.scheduler.overdueWork = () => this.overdueWork();
    this.cleaner = new Cleaner(this.transactions, this.queues.cleaner);
    this.scrubber = new Scrubber(this.transactions);
    this.maintenance = new Maintenance(this);
    this.claims = new MountClaims(
      store.volume,
      () => this.readOnly && this.transactions.abortCause !== undefined,
      this.warn,
    );
  }

  /** The scheduler that runs this becomes the mount's. */
  static *open(devices: readonly BlockDevice[], settings: MountSettings): Task<Mount> {
    const { scheduler } = currentFiber();
    for (const device of devices) requireUsableDevice(device);
    devices = yield* locateVolumes(devices, settings);
    // A blocking call cannot wait for an import, and where that is no download, no call's timing should depend on it.
    if (modulesAreLocal || scheduler.synchronous) yield* rareJobs;
    const { store, fallbackReason, chunkTreeDamage } = yield* openVolume(devices, settings.cacheSize, settings);
    const mount = new Mount(scheduler, store, settings);
    try {
      mount.claims.holdForReading();
      mount.applyDeviceSettings(settings);
      mount.applyTracking(settings, settings.hotTrack ? yield* mount.newHeatMap() : undefined);
      mount.warnings.push(...describeAbsences(store.volume));
      if (fallbackReason !== undefined) {
        mount.fellBack = true;
        mount.warnings.push(`a later copy of the superblock is in use, which knows of no fsync log: ${fallbackReason}`);
      }
      if (chunkTreeDamage !== undefined) {
        mount.warn(`an older chunk tree is in use, as ${chunkTreeDamage}: what lies in newer chunks cannot be read`);
      }
      mount.topSubvolume = settings.rescue
        ? yield* enterBestState(store.volume, mount.warn, () => mount.findTop())
        : yield* mount.findTop();
      yield* mount.replayLog();
      const readOnly = settings.readOnly ?? (settings.rescue || mount.fellBack || !store.volume.canWrite);
      if (!readOnly) yield* mount.makeWritable();
      mount.warnOfMissingDiscard();
      return mount;
    } catch (error) {
      mount.cleaner.stop();
      yield* mount.transactions.exclusively(() => mount.transactions.discardUncommitted());
      mount.claims.release();
      yield* store.fetcher.stop();
      yield* mount.queues.pool.close();
      throw error;
    }
  }

  get readOnly(): boolean {
    return !this.transactions.isWritable;
  }

  readonly warn = (warning: string): void => {
    if (!this.warnings.includes(warning)) this.warnings.push(warning);
  };

  noteDeletedSubvolume(): void {
    this.cleaner.wake();
  }

  private readonly reclaim: Reclaim = (change, need) => this.maintenance.makeRoom(change, need);

  /** Makes one file durable. Through a user transaction, it only writes data back. */
  *syncFile(access: FileAccess, id: InodeId, signal?: AbortSignal): Task<void> {
    const { transactions } = this;
    transactions.requireMounted();
    // A user transaction began with a commit, so nothing outside it is waiting.
    if (
      access === transactions &&
      (transactions.openTransaction || !(transactions.isWritable || transactions.abortCause))
    )
      return;
    yield* access.write((writer) => syncOpenFile(writer, id), { signal });
  }

  /** Gives up one handle on a file. If that lets the file or its subvolume go, this begins their deletion. */
  *closeFile(id: InodeId): Task<void> {
    const unlinked = this.openFiles.release(id);
    const { transactions } = this;
    const forest = transactions.uncommitted?.running.forest;
    if (!forest) return;
    if ((yield* forest.find(id.root))?.item.refs === 0) this.cleaner.wake();
    if (!unlinked) return;
    // Later writers queue behind this, so a close need not wait, which beside a user transaction could be for ever.
    // A failure leaves an orphan for the next mount.
    this.scheduler.background(
      transactions.write((writer) => this.deleteUnlinked(writer, id), { patient: true }),
      (error) => transactions.background.report('deleting a closed file that has no name', error),
    );
  }

  /** Applies changed settings. `readOnly`, if it is set, changes the mode. */
  *remount(settings: MountSettings, readOnly: boolean | undefined): Task<void> {
    const { transactions } = this;
    transactions.requireMounted();
    const heat = settings.hotTrack ? (this.heat ?? (yield* this.newHeatMap())) : undefined;
    this.applyDeviceSettings(settings);
    try {
      if (readOnly === true) yield* transactions.exclusively(() => this.makeReadOnly());
      if (readOnly === false) yield* this.makeWritable(settings);
    } catch (error) {
      this.applyDeviceSettings(this.settings);
      throw error;
    }
    this.settings = settings;
    this.queues.resize(settings.threadPool);
    this.store.resize(settings.cacheSize);
    this.store.fetcher.enabled = settings.readahead;
    transactions.rescheduleAutoCommit();
    this.applyTracking(settings, heat);
    this.warnOfMissingDiscard();
    this.maintenance.survey();
  }

  /** Adds a device, and gives its id. A seed is sprouted on it. */
  addDevice(device: BlockDevice, force: boolean): Task<number> {
    return this.deviceJobs.run('adding a device', () => this.addOrSprout(device, force));
  }

  /** Keeps a claim and one submitter for each device that is present. */
  noteDevicesChanged(): void {
    this.claims.update();
    this.queues.submission.limit = [...this.store.volume.members.values()].filter(({ device }) => device).length;
  }

  /** Commits and ends the mount. Only a user transaction that stays open, with EBUSY, leaves it mounted. */
  unmount(): Task<void> {
    return this.transactions.exclusively(() => this.shutDown());
  }

  private *shutDown(): Task<void> {
    this.cleaner.stop();
    this.watchers.endAll();
    try {
      for (const id of this.openFiles.releaseAll())
        yield* this.tryLastWrite((writer) => this.deleteUnlinked(writer, id));
      yield* this.tryLastWrite((writer) => this.cleaner.finishBegun(writer));
      yield* this.tryLastWrite((writer) => this.maintenance.discarder.finish(writer));
      yield* this.transactions.close();
    } finally {
      this.claims.release();
      yield* this.queues.pool.close();
    }
  }

  /** For work that an unmount can do without. If it aborts the transaction, closing reports that. */
  private *tryLastWrite(work: (writer: Writer) => Task<void>): Task<void> {
    if (this.transactions.isWritable) yield* untilEnded(this.transactions.writeHoldingGate(work));
  }

  private *addOrSprout(device: BlockDevice, force: boolean): Task<number> {
    const { transactions, environment, store } = this;
    const { addDevice } = yield* rareJobs;
    const sprouts = isSeed(store.volume.superblock) && !this.settings.rescue;
    const id = yield* sprouts
      ? transactions.exclusively(() => this.sprout(device, force))
      : transactions.write((writer) => addDevice(writer, device, environment, force));
    this.noteDevicesChanged();
    if (sprouts) yield* this.makeWritable();
    this.warnOfMissingDiscard();
    return id;
  }

  private *sprout(device: BlockDevice, force: boolean): Task<number> {
    const { transactions, environment, store } = this;
    yield* requireWritable(new Forest(store, store.volume.superblock), true);
    const id = yield* (yield* rareJobs).sprout(transactions, device, environment, force);
    yield* transactions.makeReadOnly();
    return id;
  }

  /** What timers and turns of the event loop would have done by now. Every blocking call asks. */
  private overdueWork(): Task<void> | undefined {
    const commit = this.transactions.overdueCommit();
    const cleaning = this.cleaner.overdueStep();
    return commit && cleaning ? withCleanUp(commit, () => cleaning) : (commit ?? cleaning);
  }

  private warnOfMissingDiscard(): void {
    if (!this.scheduler.synchronous || !this.settings.discard) return;
    for (const { device, seed, name } of this.store.volume.members.values()) {
      if (!device || seed || canDiscard(device)) continue;
      this.warn(`\`discard\` has no effect on ${name}: a synchronous mount needs its \`discardSync\` for that`);
    }
  }

  private *newHeatMap(): Task<HeatMap> {
    return new (yield* rareJobs).HeatMap(this.environment, this.scheduler);
  }

  private applyTracking({ autodefrag }: MountSettings, heat: HeatMap | undefined): void {
    this.heat = heat;
    this.smallWrites = autodefrag ? (this.smallWrites ?? new SmallWrites()) : undefined;
  }

  private applyDeviceSettings({ readPolicy, queueDepth, onRepair }: MountSettings): void {
    const { volume } = this.store;
    if (readPolicy !== volume.readPolicy.name) volume.setReadPolicy(readPolicy);
    volume.queue.depth = queueDepth;
    // In a microtask, the listener runs inside no task and no blocking call, and its fault cannot fail the saved read.
    const report = (error: unknown): void => this.transactions.background.report('onRepair', error);
    volume.repairs.listener = onRepair && ((repair) => void Promise.resolve(repair).then(onRepair).catch(report));
    this.noteDevicesChanged();
  }

  private *deleteUnlinked(writer: Writer, { root, inode }: InodeId): Task<void> {
    const tree = yield* writer.forest.find(root);
    if (tree) yield* cleanOrphan(writer, writer.state.subvolumes.of(tree), inode);
  }

  /** The replay stays in memory until the mount becomes writable. If it fails, the last commit can still be read. */
  private *replayLog(): Task<void> {
    const { logRoot } = this.store.volume.superblock;
    if (!logRoot) return;
    const { replayLog } = yield* rareJobs;
    try {
      yield* this.transactions.stage((change) => replayLog(change, logRoot));
    } catch (cause) {
      if (!(cause instanceof BtrfsError)) throw cause;
      const reason = `the fsync log cannot be replayed (${cause.reason})`;
      this.warnings.push(`${reason}, so files are as the last commit has them, and may be stale`);
      const wayOut = 'mount with `readOnly` to see the last commit, or drop the log with `btrfs rescue zero-log`';
      this.replayFailure = new BtrfsError(cause.code, `${reason}: ${wayOut}`, { cause });
    }
  }

  private *makeReadOnly(): Task<void> {
    yield* this.transactions.makeReadOnly();
    yield* this.scrubber.writes.awaitIdle();
    this.claims.holdForReading();
  }

  private *makeWritable({ skipBalance } = this.settings): Task<void> {
    const { transactions } = this;
    yield* transactions.exclusively(() => this.beginWriting(skipBalance));
    if (transactions.uncommitted?.running.quotas?.groups.foundRescanning) yield* this.finishQuotaRescan();
    this.cleaner.wake();
  }

  private *beginWriting(skipBalance: boolean): Task<void> {
    const { transactions, store } = this;
    if (transactions.isWritable) return;
    if (this.replayFailure) throw this.replayFailure;
    yield* requireWritable(new Forest(store, store.volume.superblock));
    if (this.fellBack) {
      yield* this.scrubber.noteBadSuperblocks([...store.volume.members.values()].filter(({ device }) => device));
    }
    try {
      yield* this.claims.holdForWriting();
      yield* transactions.makeWritable();
      yield* transactions.writeHoldingGate((writer) => this.finishInterruptedWork(writer, skipBalance));
    } catch (error) {
      if (transactions.isWritable) yield* transactions.discardUncommitted();
      this.claims.holdForReading();
      throw error;
    }
  }

  private *finishInterruptedWork(writer: Writer, skipBalance: boolean): Task<void> {
    if (this.fellBack) yield* writer.commit(true);
    this.fellBack = false;
    yield* removeOldSpaceCache(writer);
    yield* cleanAllOrphans(writer, this.warn);
    yield* this.maintenance.start(writer, skipBalance);
  }

  /** Our commits cannot keep Linux's record of a half-done count true, so it is finished now and not in the background. */
  private *finishQuotaRescan(): Task<void> {
    const { transactions, quotaLock } = this;
    yield* quotaLock.lock();
    try {
      if (transactions.uncommitted?.running.quotas?.groups.consistent !== false) return;
      yield* (yield* rareJobs).rescanQuotas(transactions, {});
    } catch (error) {
      if (!transactions.isWritable) throw error;
      this.warn(`the unfinished quota rescan could not go on: ${reasonOf(error)}`);
    } finally {
      quotaLock.unlock();
    }
  }

  private *findTop(): Task<number> {
    const { subvolume: wanted } = this.settings;
    const state = new FileState(this, this.reclaim, new Forest(this.store, this.store.volume.superblock), undefined);
    if (typeof wanted === 'string') {
      try {
        return (yield* resolveSubvolume(state, wanted)).id;
      } catch (error) {
        if (!hasCode(error, 'ENOENT') && !hasCode(error, 'EINVAL')) throw error;
        throw new BtrfsError(error.code, `the volume has no subvolume at '${wanted}'`);
      }
    }
    const id = wanted === 0 ? ObjectId.FS_TREE : (wanted ?? (yield* defaultSubvolume(state.forest)));
    const tree = isSubvolumeId(id) ? yield* state.forest.find(id) : undefined;
    if (!tree || tree.item.refs === 0) throw new BtrfsError('ENOENT', `the volume has no subvolume with the id ${id}`);
    yield* loadInode({ subvolume: state.subvolumes.of(tree), id: ObjectId.FIRST_FREE });
    return id;
  }
}

function* syncOpenFile(writer: Writer, id: InodeId): Task<void> {
  yield* writer.state.log.sync(writer, yield* loadOpenInode(writer.state, id));
}
