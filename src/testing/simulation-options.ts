import type { FileSystem } from '../api/file-system.js';
import type { BlockDevice } from '../device/block-device.js';

/** Random numbers that a simulation's seed decides. @public */
export interface SimulationRandom {
  /** At least 0 and below 1. */
  fraction(): number;
  /** A whole number from 0 to `limit - 1`. */
  below(limit: number): number;
  /** True with the given probability. */
  chance(probability: number): boolean;
  /** Fills `bytes` with noise. */
  fill(bytes: Uint8Array): void;
}

/** What a workload is given beside the volume. @public */
export interface WorkloadContext<Fact = unknown> {
  /** A workload replays only if it takes every random choice from here. */
  readonly random: SimulationRandom;
  /** All that it has acknowledged so far, in earlier mounts too. */
  readonly acknowledged: readonly Fact[];
  /** Notes something that must outlast any crash from now on. The value is kept as it is, so do not change it later. */
  readonly acknowledge: (fact: Fact) => void;
  /** Names what it is about to do, for the report of a failure. */
  readonly step: (name: string) => void;
}

/** How far the workload had come at the moment of a power cut, counted over all mounts. @public */
export interface InvariantContext<Fact = unknown> {
  /** What it had acknowledged, in order. */
  readonly acknowledged: readonly Fact[];
  /** The steps that it had begun. */
  readonly steps: readonly string[];
}

/** What {@link simulate} runs. @public */
export interface SimulationOptions<Fact = unknown> {
  /** A whole number from 0 to 2^52. It decides the volume, the order of all work, and every fault. */
  seed: number;
  /**
   * Puts a device of your own between the volume and each simulated disk. It is called anew for each mount and each
   * power cut, as after a restart, so all that must last belongs on `disk`. Wrappers are never closed.
   */
  wrapDevice?: (disk: BlockDevice) => BlockDevice | Promise<BlockDevice>;
  /**
   * Your program, in the place of the built-in clients. It runs once in each of three mounts, on what the last one left,
   * and leaves the volume mounted. It may reject with the error of a simulated fault, or with one that has it as a cause.
   */
  workload?: (fs: FileSystem, context: WorkloadContext<Fact>) => unknown;
  /** Throws, or gives `false`, if the workload's files are wrong. `fs` is a writable copy of what a power cut left. */
  invariant?: (fs: FileSystem, context: InvariantContext<Fact>) => unknown;
  /** Whether the power may go under a running mount. Every commit is judged either way. By default the seed decides. */
  powerCuts?: boolean;
  /** Whether a request to a disk may fail. By default the seed decides. */
  deviceFailures?: boolean;
  /** Whether long jobs, such as balance and scrub, run beside the workload. By default the seed picks some. */
  jobs?: boolean;
  /** Whether mounts allow blocking calls. With a workload or a wrapper it is off by default; else the seed decides. */
  synchronous?: boolean;
}

/** What a simulation did without finding a fault. @public */
export interface SimulationResult {
  /** A SHA-256 of what the disks hold in the end, in hexadecimal. The same options give the same. */
  digest: string;
  /** The commits and fsyncs at which a power cut was judged. */
  commitsJudged: number;
  /** All power cuts that were judged: those, some at other writes, and one after each mount. */
  cutsJudged: number;
  /** The mounts in which the power went or a request failed. */
  faults: number;
  /** How often a long job reported progress. */
  jobSteps: number;
}
