import { modulesAreLocal, workerAdvice } from '#platform';
import type { Environment } from '../base/environment.js';
import { BtrfsError, hasCode, reasonOf } from '../base/errors.js';
import { ReadWriteLock } from '../task/locks.js';
import { ignore, promised } from '../base/promises.js';
import type { BlockDevice } from '../device/block-device.js';
import { loadInode, loadOpenInode } from '../files/inode/inode.js';
import { SmallWrites } from '../files/data/small-writes.js';
import type { HeatMap } from '../files/inode/heat.js';
import { syncInode } from '../files/log/fsync-log.js';
import { type InodeId, OpenFiles } from '../files/inode/open-files.js';
import { cleanOrphan } from '../files/directory/orphans.js';
import type { FileServices, FileSettings } from '../files/services.js';
import { type FileAccess, FileState, type Writer } from '../files/state.js';
import { resolveSubvolume } from '../files/subvolume/create.js';
import { defaultSubvolume } from '../files/subvolume/links.js';
import { Watchers } from '../files/inode/watchers.js';
import { isSubvolumeId, ObjectId } from '../format/constants.js';
import { hostEnvironment } from '../platform/host-environment.js';
import type { Holds } from '../space/holds.js';
import { Forest } from '../transaction/forest.js';
import { openVolume } from '../transaction/open-volume.js';
import type { SpaceNeed } from '../transaction/space-need.js';
import { Transactions, type TransactionSettings } from '../transaction/transactions.js';
import type { BlockStore } from '../tree/block-store.js';
import { describeAbsences, isSeed } from '../volume/assemble.js';
import { MountClaims } from '../volume/claims.js';
import type { Repair } from '../volume/repairs.js';
import { locateVolumes } from '../volume/locate.js';
import type { Pacer } from '../task/pacer.js';
import { MountQueues } from '../transaction/mount-queues.js';
import { Cleaner } from '../jobs/clean/cleaner.js';
import { ExclusiveJobs } from '../procedures/exclusive-jobs.js';
import { rareJobs } from '../jobs/on-demand.js';
import { Scrubber } from '../jobs/scrub/scrubber.js';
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
  readonly watchers = new Watchers(() => this.transactions.user);
  readonly queues: MountQueues;
  readonly transactions: Transactions<FileState>;
  readonly holds: Holds;
  readonly pacer: Pacer;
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
    readonly store: BlockStore,
    public settings: MountSettings,
  ) {
    this.environment = settings.environment;
    store.fetcher.timed = settings.environment === hostEnvironment;
    this.queues = new MountQueues(settings.threadPool);
    const createState = (forest: Forest, space: FileState['space']): FileState => new FileState(this, forest, space);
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
    this.pacer = this.transactions.pacer;
    this.cleaner = new Cleaner(this.transactions, this.queues.cleaner);
    this.scrubber = new Scrubber(this.transactions);
    this.maintenance = new Maintenance(this);
    this.claims = new MountClaims(
      store.volume,
      () => this.readOnly && this.transactions.failure !== undefined,
      this.warn,
    );
  }

  static async open(devices: readonly BlockDevice[], settings: MountSettings): Promise<Mount> {
    devices = await locateVolumes(devices, settings);
    // Where that takes no download, it is done now, so that no later call's timing depends on being the first.
    if (modulesAreLocal) await rareJobs();
    const { store, fallbackReason, chunkTreeDamage } = await openVolume(devices, settings.cacheSize, settings);
    const mount = new Mount(store, settings);
    try {
      mount.claims.holdForReading();
      mount.applyDeviceSettings(settings);
      mount.applyTracking(settings, settings.hotTrack ? await mount.newHeatMap() : undefined);
      mount.warnings.push(...describeAbsences(store.volume));
      if (fallbackReason !== undefined) {
        mount.fellBack = true;
        mount.warnings.push(`a later copy of the superblock is in use, which knows of no fsync log: ${fallbackReason}`);
      }
      if (chunkTreeDamage !== undefined) {
        mount.warn(`an older chunk tree is in use, as ${chunkTreeDamage}: what lies in newer chunks cannot be read`);
      }
      mount.topSubvolume = await (settings.rescue
        ? enterBestState(store.volume, mount.warn, () => mount.findTop())
        : mount.findTop());
      await mount.replayLog();
      const readOnly = settings.readOnly ?? (settings.rescue || mount.fellBack || !store.volume.canWrite);
      if (!readOnly) await mount.makeWritable();
      return mount;
    } catch (error) {
      mount.cleaner.stop();
      await mount.transactions.exclusively(() => mount.transactions.dropRunning());
      mount.claims.release();
      await store.fetcher.stop();
      await mount.queues.pool.close();
      throw error;
    }
  }

  get readOnly(): boolean {
    return this.transactions.live === undefined;
  }

  readonly warn = (warning: string): void => {
    if (!this.warnings.includes(warning)) this.warnings.push(warning);
  };

  noteDeletedSubvolume(): void {
    this.cleaner.wake();
  }

  reclaim(writer: Writer, need: SpaceNeed): Promise<boolean> {
    return this.maintenance.makeRoom(writer, need);
  }

  /** Makes one file durable. Through a user transaction, it only writes data back. */
  async syncFile(access: FileAccess, id: InodeId, signal?: AbortSignal): Promise<void> {
    const { transactions } = this;
    transactions.requireMounted();
    // A user transaction began with a commit, so nothing outside it is waiting.
    if (access === transactions && (transactions.user || !(transactions.live || transactions.failure))) return;
    await access.write(async (writer) => syncInode(writer, await loadOpenInode(writer.state, id)), { signal });
  }

  /** Gives up one handle on a file. If that lets the file or its subvolume go, this begins their deletion. */
  async closeFile(id: InodeId): Promise<void> {
    const unlinked = this.openFiles.release(id);
    const { transactions } = this;
    if (!transactions.live) return;
    if ((await transactions.live.running.forest.find(id.root))?.item.refs === 0) this.cleaner.wake();
    if (!unlinked) return;
    // Later writers queue behind this, so a close need not wait, which beside a user transaction could be for ever.
    // A failure leaves an orphan for the next mount.
    transactions
      .write((writer) => this.deleteUnlinked(writer, id), { patient: true })
      .catch((error) => transactions.background.report('deleting a closed file that has no name', error));
  }

  /** Applies changed settings. `readOnly`, if it is set, changes the mode. */
  async remount(settings: MountSettings, readOnly: boolean | undefined): Promise<void> {
    const { transactions } = this;
    transactions.requireMounted();
    const heat = settings.hotTrack ? (this.heat ?? (await this.newHeatMap())) : undefined;
    this.applyDeviceSettings(settings);
    try {
      if (readOnly === true) await transactions.exclusively(() => this.makeReadOnly());
      if (readOnly === false) await this.makeWritable(settings);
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
    this.maintenance.survey();
  }

  /** Adds a device, and gives its id. A seed is sprouted on it. */
  addDevice(device: BlockDevice, force: boolean): Promise<number> {
    const { transactions, environment, store } = this;
    return this.deviceJobs.run('adding a device', async () => {
      const { addDevice, sprout } = await rareJobs();
      if (!isSeed(store.volume.superblock) || this.settings.rescue) {
        const id = await transactions.write((writer) => addDevice(writer, device, environment, force));
        this.noteDevicesChanged();
        return id;
      }
      const id = await transactions.exclusively(async () => {
        await requireWritable(new Forest(store, store.volume.superblock), true);
        const added = await sprout(transactions, device, environment, force);
        await transactions.makeReadOnly();
        return added;
      });
      this.noteDevicesChanged();
      await this.makeWritable();
      return id;
    });
  }

  /** Keeps a claim and one submitter for each device that is present. */
  noteDevicesChanged(): void {
    this.claims.update();
    this.queues.submission.limit = [...this.store.volume.members.values()].filter(({ device }) => device).length;
  }

  /** Commits and ends the mount. Only a user transaction that stays open, with EBUSY, leaves it mounted. */
  async unmount(): Promise<void> {
    const { transactions } = this;
    await transactions.exclusively(async () => {
      this.cleaner.stop();
      this.watchers.endAll();
      try {
        for (const id of this.openFiles.releaseAll()) {
          if (transactions.live)
            await transactions.change((writer) => this.deleteUnlinked(writer, id), false).catch(ignore);
        }
        if (transactions.live)
          await transactions.change((writer) => this.cleaner.finishBegun(writer), false).catch(ignore);
        if (transactions.live)
          await transactions.change((writer) => this.maintenance.discarder.finish(writer), false).catch(ignore);
        await transactions.close();
      } finally {
        this.claims.release();
        await this.queues.pool.close();
      }
    });
  }

  private async newHeatMap(): Promise<HeatMap> {
    return new (await rareJobs()).HeatMap(this.environment, this.pacer);
  }

  private applyTracking({ autodefrag }: MountSettings, heat: HeatMap | undefined): void {
    this.heat = heat;
    this.smallWrites = autodefrag ? (this.smallWrites ?? new SmallWrites()) : undefined;
  }

  private applyDeviceSettings({ readPolicy, queueDepth, onRepair }: MountSettings): void {
    const { volume } = this.store;
    if (readPolicy !== volume.readPolicy.name) volume.setReadPolicy(readPolicy);
    volume.queue.depth = queueDepth;
    // A listener's fault must not fail the read that was saved.
    volume.repairs.listener =
      onRepair &&
      ((repair) =>
        void promised(() => onRepair(repair)).catch((error) => this.transactions.background.report('onRepair', error)));
    this.noteDevicesChanged();
  }

  private async deleteUnlinked(writer: Writer, { root, inode }: InodeId): Promise<void> {
    const tree = await writer.forest.find(root);
    if (tree) await cleanOrphan(writer, writer.state.subvolumeOf(tree), inode);
  }

  /** The replay stays in memory until the mount becomes writable. If it fails, the last commit can still be read. */
  private async replayLog(): Promise<void> {
    const { logRoot } = this.store.volume.superblock;
    if (!logRoot) return;
    const { replayLog } = await rareJobs();
    try {
      await this.transactions.stage((writer) => replayLog(writer, logRoot));
    } catch (cause) {
      if (!(cause instanceof BtrfsError)) throw cause;
      const reason = `the fsync log cannot be replayed (${cause.reason})`;
      this.warnings.push(`${reason}, so files are as the last commit has them, and may be stale`);
      const wayOut = 'mount with `readOnly` to see the last commit, or drop the log with `btrfs rescue zero-log`';
      this.replayFailure = new BtrfsError(cause.code, `${reason}: ${wayOut}`, { cause });
    }
  }

  private async makeReadOnly(): Promise<void> {
    await this.transactions.makeReadOnly();
    await this.scrubber.writes.awaitIdle();
    this.claims.holdForReading();
  }

  private async makeWritable({ skipBalance } = this.settings): Promise<void> {
    const { transactions, store } = this;
    await transactions.exclusively(async () => {
      if (transactions.live) return;
      if (this.replayFailure) throw this.replayFailure;
      await requireWritable(new Forest(store, store.volume.superblock));
      if (this.fellBack)
        await this.scrubber.noteBadSuperblocks([...store.volume.members.values()].filter(({ device }) => device));
      try {
        await this.claims.holdForWriting();
        await transactions.makeWritable();
        await transactions.change(async (writer) => {
          if (this.fellBack) await writer.commit(true);
          this.fellBack = false;
          await removeOldSpaceCache(writer);
          await cleanAllOrphans(writer, this.warn);
          await this.maintenance.start(writer, skipBalance);
        }, false);
      } catch (error) {
        if (transactions.live) await transactions.change(() => transactions.dropRunning(), false);
        this.claims.holdForReading();
        throw error;
      }
    });
    if (transactions.live?.running.quotas?.groups.foundRescanning) await this.finishQuotaRescan();
    this.cleaner.wake();
  }

  /** Our commits cannot keep Linux's record of a half-done count true, so it is finished now and not in the background. */
  private async finishQuotaRescan(): Promise<void> {
    const { transactions, quotaLock } = this;
    await quotaLock.lock();
    try {
      if (transactions.live?.running.quotas?.groups.consistent !== false) return;
      await (await rareJobs()).rescanQuotas(transactions, {});
    } catch (error) {
      if (!transactions.live) throw error;
      this.warn(`the unfinished quota rescan could not go on: ${reasonOf(error)}`);
    } finally {
      quotaLock.unlock();
    }
  }

  private async findTop(): Promise<number> {
    const { subvolume: wanted } = this.settings;
    const state = new FileState(this, new Forest(this.store, this.store.volume.superblock), undefined);
    if (typeof wanted === 'string') {
      try {
        return (await resolveSubvolume(state, wanted)).id;
      } catch (error) {
        if (!hasCode(error, 'ENOENT') && !hasCode(error, 'EINVAL')) throw error;
        throw new BtrfsError(error.code, `the volume has no subvolume at '${wanted}'`);
      }
    }
    const id = wanted === 0 ? ObjectId.FS_TREE : (wanted ?? (await defaultSubvolume(state.forest)));
    const tree = isSubvolumeId(id) ? await state.forest.find(id) : undefined;
    if (!tree || tree.item.refs === 0) throw new BtrfsError('ENOENT', `the volume has no subvolume with the id ${id}`);
    await loadInode({ subvolume: state.subvolumeOf(tree), id: ObjectId.FIRST_FREE });
    return id;
  }
}
