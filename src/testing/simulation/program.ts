// The user's workload and invariant, in the place of the clients.
import { contextOf } from '../../api/context.js';
import type { FileSystem } from '../../api/file-system.js';
import type { Transaction } from '../../api/transaction.js';
import { ignore } from '../../base/errors.js';
import { SeededRandom } from '../../base/random.js';
import type { SimulationOptions } from '../simulation-options.js';
import { causesOf, messageOf } from './failure.js';
import type { JobPicker } from './jobs.js';
import { Picker } from './picker.js';
import type { Participant, Stage, Verdict } from './stage.js';

/** The features under which a valid call may be refused, or that only the clients have. A program runs without them. */
export const NOT_FOR_PROGRAMS = [
  ...['fullVolume', 'remounts', 'racedUnmounts', 'views'],
  ...['resize', 'limitQuota', 'removeDevice', 'convert', 'send', 'defrag'],
];

/** Nothing is known of a program's files, so jobs work on the top level. */
export class TopLevelTargets extends Picker implements JobPicker {
  inode(): undefined {
    return undefined;
  }

  subvolume(): { path: string } {
    return { path: '/' };
  }
}

/** The user's code, as a simulation calls it. */
export type ProgramCode = Pick<SimulationOptions, 'workload' | 'invariant'>;

/** Runs a workload in each mount, and keeps what it has acknowledged for the invariant. */
export class Program implements Participant {
  readonly #acknowledged: unknown[] = [];
  readonly #random: SeededRandom;

  constructor(
    private readonly run: Stage,
    private readonly code: ProgramCode,
  ) {
    this.#random = new SeededRandom(run.seed, 2);
  }

  async makeHome(): Promise<void> {}

  async resume(): Promise<void> {}

  /** Only the program knows what it takes for durable. */
  beginSync(): () => void {
    return ignore;
  }

  async work(): Promise<void> {
    const { run } = this;
    try {
      await endingTransactions(run.fs, () =>
        this.code.workload?.(run.fs, {
          random: this.#random,
          acknowledged: this.#acknowledged,
          acknowledge: (fact) => void this.#acknowledged.push(fact),
          step: (name) => void run.steps.push({ step: { name: String(name) } }),
        }),
      );
    } catch (cause) {
      if (run.wentBack || causesOf(cause).some((error) => run.explains(error))) return;
      throw new Error(`the workload failed: ${messageOf(cause)}`, { cause });
    }
  }

  atCut(): Verdict {
    const [facts, steps] = [this.#acknowledged.length, this.run.steps.length];
    return async (fs) => {
      const context = {
        acknowledged: this.#acknowledged.slice(0, facts),
        steps: this.run.steps.slice(0, steps).map(({ step }) => step.name),
      };
      try {
        const verdict: unknown = await endingTransactions(fs, () => this.code.invariant?.(fs, context));
        if (verdict === false) throw new Error('it gave false');
      } catch (cause) {
        throw new Error(`the invariant failed: ${messageOf(cause)}`, { cause });
      }
    };
  }
}

/** Rolls back the transactions that `work` leaves open, as one that a fault interrupts may. Jobs would wait for ever. */
async function endingTransactions(fs: FileSystem, work: () => unknown): Promise<unknown> {
  const begun: Promise<Transaction>[] = [];
  const begin = fs.begin.bind(fs);
  fs.begin = () => begun[begun.push(begin()) - 1];
  try {
    const result = await work();
    if (contextOf(fs).mount.transactions.isClosed) throw new Error('it must leave the volume mounted');
    return result;
  } finally {
    for (const each of begun) await each.then((tx) => tx[Symbol.asyncDispose]()).catch(ignore);
  }
}
