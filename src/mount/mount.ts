import { workerAdvice } from '#platform';
import type { Environment } from '../base/environment.js';
import type { BlockDevice } from '../device/block-device.js';
import type { HeatMap } from '../files/memory/heat.js';
import { OpenFiles } from '../files/memory/open-files.js';
import type { FileServices } from '../files/memory/services.js';
import { SmallWrites } from '../files/memory/small-writes.js';
import { Watchers } from '../files/memory/watchers.js';
import { FileState, type Reclaim, type Writer } from '../files/state.js';
import { ObjectId } from '../format/constants.js';
import { QuotaManager } from '../jobs/quota/quota-manager.js';
import { Scrubber } from '../jobs/scrub/scrubber.js';
import { hostEnvironment } from '../platform/host-environment.js';
import { Cleaner } from '../procedures/drop/cleaner.js';
import { ExclusiveJobs } from '../procedures/exclusive-jobs.js';
import { deleteUnlinked } from '../procedures/open-files.js';
import { Relocator } from '../procedures/relocation/relocator.js';
import { Sweeps } from '../procedures/sweep/sweeps.js';
import { requireUsableDevice } from '../procedures/usable-device.js';
import type { Holds } from '../space/holds.js';
import { untilEnded } from '../task/concurrency.js';
import { OnDemand } from '../task/on-demand.js';
import { currentFiber, type Scheduler } from '../task/scheduler.js';
import { type Task, withCleanUp } from '../task/task.js';
import { Forest } from '../transaction/forest.js';
import { MountQueues } from '../transaction/mount-queues.js';
import { openVolume } from '../transaction/open-volume.js';
import { Transactions } from '../transaction/transactions.js';
import type { BlockStore } from '../tree/block-store.js';
import { describeAbsences } from '../volume/assemble.js';
import { MountClaims } from '../volume/claims.js';
import { locateVolumes } from '../volume/locate.js';
import { DeviceManager } from './device-manager.js';
import { Maintenance } from './maintenance.js';
import { openNewestReadableState } from './rescue.js';
import type { MountSettings } from './settings.js';
import { findTopSubvolume } from './top-subvolume.js';
import { WriteMode } from './write-mode.js';

/** The code behind `hotTrack`. */
export const hotTrackingCode = new OnDemand(() => import('../files/memory/heat.js'));

/** A mounted volume: it puts the parts of the engine together, and takes them apart again. */
export class Mount implements FileServices {
  readonly environment: Environment;
  readonly openFiles = new OpenFiles();
  readonly watchers = new Watchers(() => this.transactions.openTransaction);
  readonly queues: MountQueues;
  readonly transactions: Transactions<FileState>;
  readonly holds: Holds;
  readonly cleaner: Cleaner;
  readonly relocator: Relocator;
  readonly sweeps: Sweeps;
  readonly scrubber: Scrubber;
  readonly quotas: QuotaManager;
  readonly maintenance: Maintenance;
  readonly claims: MountClaims;
  readonly mode = new WriteMode(this);
  readonly devices = new DeviceManager(this);
  /** The jobs that move chunks or change the set of devices. */
  readonly deviceJobs = new ExclusiveJobs();
  /** What the caller should know of the state in which the volume was found. */
  readonly warnings: string[] = [];
  heat: HeatMap | undefined;
  smallWrites: SmallWrites | undefined;
  topSubvolume: number = ObjectId.FS_TREE;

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
    this.relocator = new Relocator(this.transactions, this.cleaner);
    this.sweeps = new Sweeps(this.transactions);
    this.scrubber = new Scrubber(this.transactions, this.sweeps);
    this.quotas = new QuotaManager(this.transactions);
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
    const { store, fallbackReason, chunkTreeDamage } = yield* openVolume(devices, settings.cacheSize, settings);
    const mount = new Mount(scheduler, store, settings);
    try {
      mount.claims.holdForReading();
      mount.devices.applySettings(settings);
      mount.applyTracking(settings, settings.hotTrack ? yield* mount.newHeatMap() : undefined);
      mount.warnings.push(...describeAbsences(store.volume));
      if (fallbackReason !== undefined) {
        mount.mode.usesLaterSuperblock = true;
        mount.warnings.push(`a later copy of the superblock is in use, which knows of no fsync log: ${fallbackReason}`);
      }
      if (chunkTreeDamage !== undefined) {
        mount.warn(`an older chunk tree is in use, as ${chunkTreeDamage}: what lies in newer chunks cannot be read`);
      }
      mount.topSubvolume = settings.rescue
        ? yield* openNewestReadableState(store.volume, mount.warn, () => mount.findTop())
        : yield* mount.findTop();
      yield* mount.mode.replayLog();
      const readOnly =
        settings.readOnly ?? (settings.rescue || mount.mode.usesLaterSuperblock || !store.volume.canWrite);
      if (!readOnly) yield* mount.mode.makeWritable(settings.skipBalance);
      mount.devices.warnOfMissingDiscard();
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

  /** Applies changed settings. `readOnly`, if it is set, changes the mode. */
  *remount(settings: MountSettings, readOnly: boolean | undefined): Task<void> {
    const { transactions } = this;
    transactions.requireMounted();
    const heat = settings.hotTrack ? (this.heat ?? (yield* this.newHeatMap())) : undefined;
    this.devices.applySettings(settings);
    try {
      if (readOnly === true) yield* transactions.exclusively(() => this.mode.makeReadOnly());
      if (readOnly === false) yield* this.mode.makeWritable(settings.skipBalance);
    } catch (error) {
      this.devices.applySettings(this.settings);
      throw error;
    }
    this.settings = settings;
    this.queues.resize(settings.threadPool);
    this.store.resize(settings.cacheSize);
    this.store.fetcher.enabled = settings.readahead;
    transactions.rescheduleAutoCommit();
    this.applyTracking(settings, heat);
    this.devices.warnOfMissingDiscard();
    this.maintenance.lookForWork();
  }

  /** Commits and ends the mount. Only a user transaction that stays open, with EBUSY, leaves it mounted. */
  unmount(): Task<void> {
    return this.transactions.exclusively(() => this.shutDown());
  }

  private *shutDown(): Task<void> {
    this.cleaner.stop();
    this.watchers.endAll();
    try {
      for (const id of this.openFiles.releaseAll()) yield* this.tryLastWrite((writer) => deleteUnlinked(writer, id));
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

  /** What timers and turns of the event loop would have done by now. Every blocking call asks. */
  private overdueWork(): Task<unknown> | undefined {
    const commit = this.transactions.overdueCommit();
    const cleaning = this.cleaner.overdueStep();
    return commit && cleaning ? withCleanUp(commit, () => cleaning) : (commit ?? cleaning);
  }

  private findTop(): Task<number> {
    const state = new FileState(this, this.reclaim, new Forest(this.store, this.store.volume.superblock), undefined);
    return findTopSubvolume(state, this.settings.subvolume);
  }

  private *newHeatMap(): Task<HeatMap> {
    return new (yield* hotTrackingCode).HeatMap(this.environment, this.scheduler);
  }

  private applyTracking({ autodefrag }: MountSettings, heat: HeatMap | undefined): void {
    this.heat = heat;
    this.smallWrites = autodefrag ? (this.smallWrites ?? new SmallWrites()) : undefined;
  }
}
