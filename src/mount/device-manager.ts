import type { Job } from '../base/job.js';
import type { BlockDevice } from '../device/block-device.js';
import type { FileState } from '../files/state.js';
import type { ExclusiveJobs } from '../procedures/exclusive-jobs.js';
import type { Relocator } from '../procedures/relocation/relocator.js';
import type { DamagedFile } from '../procedures/sweep/damaged-files.js';
import type { SweepOptions } from '../procedures/sweep/sweep.js';
import type { Sweeps } from '../procedures/sweep/sweeps.js';
import { canDiscard } from '../task/device-requests.js';
import { OnDemand } from '../task/on-demand.js';
import type { Task } from '../task/task.js';
import { Forest } from '../transaction/forest.js';
import type { MountQueues } from '../transaction/mount-queues.js';
import type { Transactions } from '../transaction/transactions.js';
import { isSeed } from '../volume/assemble.js';
import type { MountClaims } from '../volume/claims.js';
import { requireWritable } from './require-writable.js';
import type { MountSettings } from './settings.js';
import type { WriteMode } from './write-mode.js';

/** The code that adds, removes, replaces and resizes devices. */
export const deviceCode = new OnDemand(() => import('../jobs/devices/index.js'));

/** The parts that a change of devices concerns. */
interface Parts {
  readonly transactions: Transactions<FileState>;
  readonly queues: MountQueues;
  readonly claims: MountClaims;
  readonly deviceJobs: ExclusiveJobs;
  readonly sweeps: Sweeps;
  readonly relocator: Relocator;
  readonly mode: WriteMode;
  readonly settings: MountSettings;
  warn(warning: string): void;
}

/** Changes the devices of a mount, one job at a time, and keeps the rest of the mount in step with them. */
export class DeviceManager {
  constructor(private readonly parts: Parts) {}

  /** Adds a device, and gives its id. A seed is sprouted on it. */
  add(device: BlockDevice, force: boolean): Task<number> {
    const { claims, deviceJobs } = this.parts;
    return claims.whileJoining(device, () => deviceJobs.run('adding a device', () => this.addOrSprout(device, force)));
  }

  /** Gives the files with bytes that no device could supply. */
  *replace(id: number, device: BlockDevice, options: SweepOptions & { readonly force: boolean }): Task<DamagedFile[]> {
    const { transactions, claims, deviceJobs, sweeps } = this.parts;
    const name = 'a device replacement';
    const work = (): Task<DamagedFile[]> =>
      deviceCode.use(({ replaceDevice }) => replaceDevice(transactions, sweeps, id, device, options));
    try {
      return yield* deviceJobs.run(name, () => sweeps.jobs.run(name, () => claims.whileJoining(device, work)));
    } finally {
      this.noteChanged();
    }
  }

  *remove(id: number, job: Job): Task<void> {
    const { transactions, relocator, deviceJobs } = this.parts;
    yield* deviceJobs.run('a device removal', () =>
      deviceCode.use(({ removeDevice }) => removeDevice(transactions, relocator, id, job)),
    );
    this.noteChanged();
  }

  resize(id: number, size: number | 'min' | 'max', job: Job): Task<void> {
    const { transactions, relocator, deviceJobs } = this.parts;
    return deviceJobs.run('a resize', () =>
      deviceCode.use(({ resizeDevice }) => resizeDevice(transactions, relocator, id, size, job)),
    );
  }

  applySettings({ readPolicy, queueDepth, onRepair }: MountSettings): void {
    const { store, background } = this.parts.transactions;
    const { volume } = store;
    if (readPolicy !== volume.readPolicy.name) volume.setReadPolicy(readPolicy);
    volume.queue.depth = queueDepth;
    // In a microtask, the listener runs inside no task and no blocking call, and its fault cannot fail the saved read.
    const report = (error: unknown): void => background.report('onRepair', error);
    volume.repairs.listener = onRepair && ((repair) => void Promise.resolve(repair).then(onRepair).catch(report));
    this.noteChanged();
  }

  warnOfMissingDiscard(): void {
    const { transactions, settings, warn } = this.parts;
    if (!transactions.scheduler.synchronous || !settings.discard) return;
    for (const { device, seed, name } of transactions.store.volume.members.values()) {
      if (!device || seed || canDiscard(device)) continue;
      warn(`\`discard\` has no effect on ${name}: a synchronous mount needs its \`discardSync\` for that`);
    }
  }

  /** Keeps a claim and one submitter for each device that is present. */
  private noteChanged(): void {
    const { claims, queues, transactions } = this.parts;
    claims.update();
    queues.submission.limit = [...transactions.store.volume.members.values()].filter(({ device }) => device).length;
  }

  private *addOrSprout(device: BlockDevice, force: boolean): Task<number> {
    const { transactions, mode } = this.parts;
    const { addDevice } = yield* deviceCode;
    const sprouts = isSeed(transactions.store.volume.superblock) && !this.parts.settings.rescue;
    const id = yield* sprouts
      ? transactions.exclusively(() => this.sprout(device, force))
      : transactions.write((writer) => addDevice(writer, device, force));
    this.noteChanged();
    if (sprouts) yield* mode.makeWritable(this.parts.settings.skipBalance);
    this.warnOfMissingDiscard();
    return id;
  }

  private *sprout(device: BlockDevice, force: boolean): Task<number> {
    const { transactions } = this.parts;
    const { store } = transactions;
    yield* requireWritable(new Forest(store, store.volume.superblock), true);
    const id = yield* (yield* deviceCode).sprout(transactions, device, force);
    yield* transactions.makeReadOnly();
    return id;
  }
}
