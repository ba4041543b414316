// What all who take part in a run share, and what each may expect of the volume at this moment.
import type { FileSystem } from '../../api/file-system.js';
import { BtrfsError } from '../../base/errors.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { SimulatedDisk } from '../simulated-disk.js';
import type { JobPicker } from './jobs.js';
import { type Limits, Picker } from './picker.js';

/** Rejects unless a volume is one that a certain power cut may have left. */
export type Verdict = (fs: FileSystem) => Promise<unknown>;

/** One who stores files: a built-in client, or the user's program. */
export interface Participant {
  /** Prepares the new volume. */
  makeHome(fs: FileSystem): Promise<void>;
  /** Takes up a new mount. */
  resume(fs: FileSystem): Promise<void>;
  /** Does its part of a mount. A client makes `count` steps, of which `opening` names the first. */
  work(count: number, opening?: readonly string[]): Promise<void>;
  /** Gives a function that declares durable what it has done by now. */
  beginSync(): () => void;
  /** Gives the judge of a power cut at this moment. */
  atCut(): Verdict;
}

/** The state of a run. */
export class Stage {
  readonly counts = {
    commits: 0,
    cuts: 0,
    /** Mounts in which the power went or a device failed. */
    faults: 0,
    done: 0,
    refused: 0,
    unknown: 0,
    blocking: 0,
    onWorkers: 0,
    jobSteps: 0,
    judgedOutside: 0,
    height: 0,
  };
  /** Of everyone, in the order in which they began. A step's name grows as more is known of it. */
  readonly steps: { by?: string; step: { readonly name: string } }[] = [];
  readonly participants: Participant[] = [];
  /** Who waits for the next step of a job. */
  readonly stepWaiters: (() => void)[] = [];
  /** How often a sync follows a burst. Some runs must keep their long stretches without a commit. */
  readonly syncAfterBurst: number;
  /** Set once the volume has been made. */
  limits!: Limits;
  jobPicker!: JobPicker;
  /** The present mount. */
  fs!: FileSystem;
  /** What the mount was given, and the spare ones. */
  devices: BlockDevice[] = [];
  /** The simulated disks that are those devices, or lie under them. */
  disks: SimulatedDisk[] = [];
  /** The user transactions that are open, or have been asked for. */
  transactions = 0;
  jobLoops = 0;
  /** Whether the participants are at work. */
  working = false;
  unmounting: Promise<void> | undefined;
  /** Whether a failure of a device has been planned in any mount so far. */
  everFailed = false;
  /** Called after each step of a client. */
  noteStep: () => void = () => undefined;
  /** Gives a mount as the clients that never block reach it, if they do not call it directly. */
  lend: ((fs: FileSystem) => Promise<FileSystem>) | undefined;
  #faultsBefore: number[] = [];

  /** `pick` makes the choices of the run as a whole, but for those that are drawn `apart`. */
  constructor(
    readonly seed: number,
    readonly features: ReadonlySet<string>,
    readonly pick: Picker,
    readonly apart: Picker,
  ) {
    this.syncAfterBurst = new Picker(seed + 6).one([0, 0.5, 1, 1]);
  }

  /** Whether the volume may be nearly full, or at a quota. */
  get tight(): boolean {
    return this.limits.tight || this.jobPicker.tight;
  }

  /** Whether any write may be refused. */
  get mayRefuse(): boolean {
    return (
      this.limits.tight ||
      ['remounts', 'resize', 'limitQuota', 'removeDevice', 'convert'].some((name) => this.features.has(name))
    );
  }

  /** Whether a device has failed, or lost power, since the mount. */
  get faulted(): boolean {
    return this.disks.some((disk, index) => !disk.power.isOn || disk.injected.length > this.#faultsBefore[index]);
  }

  /** Whether the mount may have dropped changes that it had accepted. */
  get wentBack(): boolean {
    return this.faulted && this.fs.readOnly;
  }

  /** Forgets how the last mount ended. */
  beginMount(): void {
    this.#faultsBefore = this.disks.map(({ injected }) => injected.length);
    this.unmounting = undefined;
  }

  /** Whether an error comes from the way in which this mount is being ended. */
  explains(error: unknown): boolean {
    if (!(error instanceof BtrfsError)) return false;
    if (this.unmounting && error.code === 'EBADF') return true;
    return this.faulted && ['EIO', 'EROFS', 'EBADF'].includes(error.code) && !/internal check/.test(error.message);
  }

  /** Whether a sound volume may give this error for a valid call, having changed nothing. */
  isRefusal(error: unknown): boolean {
    if (!(error instanceof BtrfsError) || error.cause || !this.mayRefuse) return false;
    return error.code === 'EROFS' ? this.features.has('remounts') : ['ENOSPC', 'EDQUOT'].includes(error.code);
  }

  /** Gives a function that declares durable what all clients have done by now. */
  beginSync(): () => void {
    const marks = this.participants.map((each) => each.beginSync());
    return () => marks.forEach((acknowledge) => acknowledge());
  }

  /** Runs work that opens a user transaction, beside which blocking writes are refused. */
  holdingTransaction<T>(work: () => Promise<T>): Promise<T> {
    this.transactions++;
    return work().finally(() => this.transactions--);
  }

  /** Resolves straight after a step of some job, or at its end. */
  nextJobStep(): Promise<void> | undefined {
    return this.jobLoops > 0 ? new Promise((wake) => this.stepWaiters.push(wake)) : undefined;
  }
}
