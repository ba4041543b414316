import { BtrfsError, ignore } from '../base/errors.js';
import type { Job } from '../base/job.js';
import type { Scan } from '../base/scan.js';
import type { Mount } from '../mount/mount.js';
import type { Difference } from '../queries/diff/diff.js';
import type { DiskUsage } from '../queries/usage/disk-usage.js';
import type { FreeableSpace } from '../queries/usage/freeable.js';
import { untilEnded } from '../task/concurrency.js';
import { InFlight, ReadWriteLock } from '../task/locks.js';
import type { Task } from '../task/task.js';
import {
  balance,
  type BalanceOptions,
  type BalanceResult,
  balanceStatus,
  type BalanceStatus,
  resumeBalance,
} from './admin/balance.js';
import { defrag, type DefragOptions } from './admin/defrag.js';
import { type Devices, devicesOf } from './admin/devices.js';
import { type HotData, hotDataOf } from './admin/hot-data.js';
import { type VolumeInfo, volumeInfo } from './admin/info.js';
import { type Quotas, quotasOf } from './admin/quotas.js';
import { diff, receive, send, type SendOptions, type SendStream } from './admin/replication.js';
import { scrub, type ScrubOptions, type ScrubResult, scrubStatus, type ScrubStatus } from './admin/scrub.js';
import { stats } from './admin/stats.js';
import { trim, type TrimOptions } from './admin/trim.js';
import { diskUsage, freeableSpace } from './admin/usage.js';
import type { VolumeStats } from './admin/volume-stats.js';
import { applyRemountOptions, type MountOptions } from './arguments/options.js';
import { type Path, wrongType } from './arguments/values.js';
import type { Subvolume } from './calls/subvolumes.js';
import { requireSynchronous } from './drivers.js';
import { Files } from './files.js';
import { nodeFsCode } from './node-fs/on-demand.js';
import type { NodeFs } from './node-fs/types.js';
import { Transaction } from './transaction.js';

/** A mounted volume. @public */
export class FileSystem extends Files {
  /** The devices of the volume. */
  readonly devices: Devices;
  /** Quota groups. */
  readonly quotas: Quotas;
  /** Which files are read and written most. */
  readonly hotData: HotData;
  readonly #mount: Mount;
  readonly #release: (() => Task<void>) | undefined;
  readonly #remounting = new ReadWriteLock();
  readonly #unmounting = new InFlight();

  /** @internal */
  constructor(mount: Mount, release?: () => Task<void>) {
    super({ mount, access: mount.transactions });
    this.#mount = mount;
    this.#release = release;
    this.quotas = quotasOf(mount.transactions, mount.quotas);
    this.devices = devicesOf(mount.transactions, mount.devices);
    this.hotData = hotDataOf(mount);
  }

  /** Whether the mount refuses changes: because it was asked to, or after a failure. */
  get readOnly(): boolean {
    return this.#mount.readOnly;
  }

  /** What was unusual about the volume, what could not be had (a lock, threads), and what failed in the background. */
  get warnings(): readonly string[] {
    return this.#mount.warnings;
  }

  /** Runs `work` as one transaction, which is durable when this resolves and undone if `work` throws. */
  async transaction<T>(work: (tx: Files) => Promise<T>): Promise<T> {
    if (typeof work !== 'function') throw wrongType('work', 'a function', work);
    const transaction = await this.begin();
    let result: T;
    try {
      result = await work(transaction);
    } catch (error) {
      await transaction[Symbol.asyncDispose]().catch(ignore);
      throw error;
    }
    await transaction.commit();
    return result;
  }

  /** `transaction`, before it returns. It needs a synchronous mount, and `work` must not give a promise. */
  transactionSync<T>(work: (tx: NodeFs) => T): T {
    const { scheduler, transactions } = this.#mount;
    requireSynchronous(scheduler, 'transaction');
    if (typeof work !== 'function') throw wrongType('work', 'a function', work);
    const { toNodeFs } = scheduler.block(nodeFsCode);
    const transaction = new Transaction(this.#mount, scheduler.block(transactions.begin()));
    let result: T;
    try {
      result = work(toNodeFs(transaction));
      if (typeof (result as Partial<Promise<T>> | undefined)?.then === 'function') {
        // What is left of the work fails with the transaction gone, which this error explains.
        Promise.resolve(result).catch(ignore);
        throw new BtrfsError('ERR_INVALID_RETURN_VALUE', 'transactionSync cannot wait for a promise: use transaction');
      }
    } catch (error) {
      scheduler.block(untilEnded(Transaction.end(transaction, 'rollback')));
      throw error;
    }
    scheduler.block(Transaction.end(transaction, 'commit'));
    return result;
  }

  /** Begins a transaction. Until it ends, other readers see the state before it and other writers wait. */
  async begin(): Promise<Transaction> {
    return new Transaction(this.#mount, await this.#run(this.#mount.transactions.begin()));
  }

  /** The label, the UUID and the format. */
  async info(): Promise<VolumeInfo> {
    return volumeInfo(this.#mount.transactions);
  }

  /** Makes every change so far durable. */
  sync(): Promise<void> {
    return this.#run(this.#mount.transactions.sync());
  }

  /** Verifies every copy of all data, metadata, superblocks and parity, beside writers, and mends what it can. */
  scrub(options: ScrubOptions = {}): Promise<ScrubResult> {
    return this.#run(scrub(this.#mount.scrubber, options));
  }

  /** How far the running or the last scrub of this mount has come. */
  async scrubStatus(): Promise<ScrubStatus> {
    return scrubStatus(this.#mount.scrubber);
  }

  /** Moves the contents of block groups into others, beside writers: to pack them, spread them or change their profile. */
  balance(options: BalanceOptions = {}): Promise<BalanceResult> {
    return this.#run(balance(this.#mount.maintenance.balancer, options));
  }

  /** Stops the running balance after its current step. The volume remembers it. */
  pauseBalance(): Promise<void> {
    return this.#run(this.#mount.maintenance.balancer.pause());
  }

  /** Goes on with a paused balance, or waits for the one that is running. */
  resumeBalance(options: Job = {}): Promise<BalanceResult> {
    return this.#run(resumeBalance(this.#mount.maintenance.balancer, options));
  }

  /** Ends the running or the paused balance. What it has moved stays moved. */
  cancelBalance(): Promise<void> {
    return this.#run(this.#mount.maintenance.balancer.cancel());
  }

  /** Whether a balance is running or paused, and how far it has come. */
  balanceStatus(): Promise<BalanceStatus> {
    return this.#run(balanceStatus(this.#mount.transactions, this.#mount.maintenance.balancer));
  }

  /** Rewrites a file, or the files below a directory, into longer extents. Snapshots and reflinks move with them. */
  defrag(path: Path, options: DefragOptions = {}): Promise<void> {
    return this.#run(defrag(this.#mount.maintenance, path, options));
  }

  /** Commits, and discards all free space. Gives the bytes that the devices were told of. */
  trim(options: TrimOptions = {}): Promise<number> {
    return this.#run(trim(this.#mount.transactions, this.#mount.maintenance.discarder, options));
  }

  /** Space by type and profile, reservations, the cache, queues and commits. It changes nothing, and does not commit. */
  stats(): Promise<VolumeStats> {
    const { transactions, queues, maintenance } = this.#mount;
    const { reclaimer, discarder } = maintenance;
    return this.#run(stats({ transactions, queues, reclaimer, discarder }));
  }

  /** A read-only snapshot as a stream for `receive` or `btrfs receive`. It is made as it is read, beside writers. */
  send(snapshot: Path, options: SendOptions = {}): AsyncIterable<Uint8Array> {
    return send(this.#mount.transactions, snapshot, options);
  }

  /** Makes a read-only subvolume in `directory` for each snapshot in the stream. Each appears whole or not at all. */
  receive(stream: SendStream, directory: Path, options: Job = {}): Promise<Subvolume[]> {
    return this.#run(receive(this.#mount.transactions, this.#mount, stream, directory, options));
  }

  /** What differs between two snapshots, in a time that follows the change and not their size. */
  diff(from: Path, to: Path): Scan<Difference> {
    return diff(this.#mount.transactions, from, to);
  }

  /** What a file or all the files below a directory use, as `btrfs filesystem du` counts it. It commits first. */
  diskUsage(path: Path, options: Job = {}): Promise<DiskUsage> {
    return this.#run(diskUsage(this.#mount.transactions, path, options));
  }

  /** What deleting all these subvolumes, given by path or id, would free. It needs no quotas, and commits first. */
  freeableSpace(subvolumes: readonly (Path | number)[], options: Job = {}): Promise<FreeableSpace> {
    return this.#run(freeableSpace(this.#mount.transactions, subvolumes, options));
  }

  /** Changes the options that are given, and no others. */
  remount(options: MountOptions): Promise<void> {
    return this.#run(this.#remount(options));
  }

  /** Commits, closes every open file, and lets go of the devices. It rejects if changes were lost, but still unmounts. */
  unmount(): Promise<void> {
    return this.#run(this.#unmount());
  }

  /** `unmount`, before it returns. It needs a synchronous mount. */
  unmountSync(): void {
    const { scheduler } = this.#mount;
    requireSynchronous(scheduler, 'unmount');
    scheduler.block(this.#unmount());
  }

  /** Unmounts, unless that has been done. It waits for an unmount that is running. */
  async [Symbol.asyncDispose](): Promise<void> {
    while (!this.#unmounting.idle) await this.#run(this.#unmounting.awaitIdle());
    if (!this.#mount.transactions.isClosed) await this.unmount();
  }

  *#unmount(): Task<void> {
    this.#mount.transactions.requireMounted();
    this.#unmounting.enter();
    try {
      yield* this.#mount.unmount();
    } finally {
      yield* this.#finishUnmount();
    }
  }

  *#finishUnmount(): Task<void> {
    try {
      if (this.#release && this.#mount.transactions.isClosed) yield* this.#release();
    } finally {
      this.#unmounting.leave();
    }
  }

  *#remount(options: MountOptions): Task<void> {
    // Each starts from the settings that the last one has left.
    yield* this.#remounting.lock();
    try {
      yield* this.#mount.remount(applyRemountOptions(this.#mount.settings, options), options.readOnly);
    } finally {
      this.#remounting.unlock();
    }
  }

  #run<T>(task: Task<T>): Promise<T> {
    return this.#mount.scheduler.run(task);
  }
}
