import { BtrfsError } from '../base/errors.js';
import type { Change, Survival } from './disk-contents.js';
import { PowerSupply } from './power-supply.js';
import { type DiskObserver, type DiskState, insideOf, restart, type SimulatedDisk } from './simulated-disk.js';

/** What one power cut leaves of a recorded run. @public */
export interface CrashState<Mark> {
  /** With the same seed, `power.cutAt(operation)` repeats this cut in a live run. */
  readonly operation: number;
  /** The request that the cut interrupted, or `'end'` for a cut after the last. */
  readonly during: 'write' | 'discard' | 'flush' | 'end';
  /** With the same `keep`, `afterPowerCut({ variant })` repeats this outcome of the cut. */
  readonly variant: number;
  /** What had been marked before the cut. */
  readonly marks: readonly Mark[];
  /** Sound disks on a new supply, in the order of the recorded ones, and free to be changed. */
  readonly disks: SimulatedDisk[];
}

type Cut = Pick<CrashState<unknown>, 'operation' | 'during'> & { marks: number };

/**
 * Records what is done to disks, and then gives the state that a power cut at each write and flush would have left.
 *
 * @example
 * ```ts
 * const recording = new CrashRecording<string>(disk);
 * await fs.writeFile('/a', 'text');
 * await fs.sync();
 * recording.mark('/a is durable');
 * for (const { disks, marks } of recording.states()) await verify(disks, marks);
 * ```
 * @public
 */
export class CrashRecording<Mark = unknown> {
  readonly #initial: DiskState[];
  readonly #power: PowerSupply;
  readonly #events: (Cut | { disk: number; change: Change })[] = [];
  readonly #marks: Mark[] = [];
  readonly #detach: (() => void)[] = [];
  #stopped = false;

  /** Starts to record. Several disks must share one {@link PowerSupply}. */
  constructor(disks: SimulatedDisk | readonly SimulatedDisk[]) {
    const all = [disks].flat();
    if (all.length === 0 || all.some((disk) => disk.power !== all[0].power)) {
      throw new BtrfsError('EINVAL', 'a recording needs one or more disks that were made with the same power supply');
    }
    this.#power = all[0].power;
    this.#initial = all.map((disk, index) => {
      const { state, observers } = insideOf(disk);
      const observer: DiskObserver = {
        changed: (change) => this.#events.push({ disk: index, change }),
        reached: (kind) => this.#noteCut(kind),
      };
      observers.add(observer);
      this.#detach.push(() => observers.delete(observer));
      return copyOf(state);
    });
  }

  /** Notes something that holds from now on, such as "this file was acknowledged as durable". */
  mark(mark: Mark): void {
    this.#marks.push(mark);
  }

  /** Ends the recording. */
  stop(): void {
    if (this.#stopped) return;
    this.#stopped = true;
    for (const detach of this.#detach) detach();
    this.#noteCut('end');
  }

  /** Ends the recording, and yields `variants` outcomes (1 by default) of a cut at each operation and at the end. */
  *states(options: { keep?: Survival; variants?: number } = {}): Generator<CrashState<Mark>, void, undefined> {
    const { keep, variants = 1 } = options;
    if (!Number.isInteger(variants) || variants < 1) {
      throw new BtrfsError('EINVAL', `variants must be a whole number of at least 1, not ${variants}`);
    }
    this.stop();
    const replayed = this.#initial.map(copyOf);
    for (const event of this.#events) {
      if ('change' in event) {
        replayed[event.disk].contents.apply(event.change);
        continue;
      }
      const { operation, during } = event;
      const marks = this.#marks.slice(0, event.marks);
      for (let variant = 0; variant < variants; variant++) {
        const power = new PowerSupply();
        const disks = replayed.map((state) => restart(state, operation, { keep, variant, power }));
        yield { operation, during, variant, marks, disks };
      }
    }
  }

  #noteCut(during: Cut['during']): void {
    this.#events.push({ operation: this.#power.operations, during, marks: this.#marks.length });
  }
}

function copyOf(state: DiskState): DiskState {
  return { ...state, contents: state.contents.clone() };
}
