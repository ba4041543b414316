import type { FileChange, FileState, Writer } from '../../files/state.js';
import type { Chunk } from '../../format/chunk.js';
import { unlessAborted } from '../../task/concurrency.js';
import { OnDemand } from '../../task/on-demand.js';
import { ready, type Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Cleaner } from '../drop/cleaner.js';
import type { Destination, GroupEvacuation } from './group-evacuation.js';
import { STEP_ITEMS } from './group-space.js';

/** The code that empties a block group. */
export const relocationCode = new OnDemand(() => import('./group-evacuation.js'));

/** How one block group is relocated. */
export interface Relocation extends Destination {
  readonly signal?: AbortSignal;
  /** Called before each step. If it gives false, the group is left as it is by then. */
  readonly proceed?: (writer: Writer, moved: number) => boolean;
  /** Called after each step, outside all locks, with the bytes moved so far. */
  readonly onMoved?: (bytes: number) => Task<void>;
}

/** Gets one step its writer. */
type RunAsWriter = <R>(work: (writer: Writer) => Task<R>) => Task<R>;

/** Runs the steps that rewrite shared blocks, between other writers. */
export class Relocator {
  /** Whether such a step is running. What it has learnt of the trees must hold, so nothing may be reclaimed under it. */
  stepping = false;
  private readonly evacuations = new Set<GroupEvacuation>();

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly cleaner: Cleaner,
  ) {}

  /** Empties a block group and removes it, waiting for views that still need it. False if `proceed` ended it. */
  relocate(chunk: Chunk, relocation: Relocation): Task<boolean> {
    const { transactions } = this;
    const { signal } = relocation;
    const runAsWriter: RunAsWriter = (work) => transactions.write(work, { patient: true, signal });
    return this.evacuate(chunk, relocation, runAsWriter, true);
  }

  /** The same from within a call that is reserving, and so keeps other writers out. A group that a view needs stays. */
  relocateFor(change: FileChange, chunk: Chunk): Task<boolean> {
    const runAsWriter: RunAsWriter = (work) => this.transactions.writeHoldingGate(work);
    return change.unlocked(this.evacuate(chunk, { tight: true }, runAsWriter, false));
  }

  /** Lets a writer that lacks space use the groups that are being emptied. Tells whether there were any. */
  reopenGroups(): boolean {
    return [...this.evacuations].filter((evacuation) => evacuation.reopenGroup()).length > 0;
  }

  /**
   * Runs `work` on trees that are up to date with all that was accepted. The backrefs of a half-dropped subvolume
   * cannot be followed, so while there is one it drops a part of that instead, and gives nothing.
   */
  *step<R>(writer: Writer, work: () => Task<R>): Task<R | undefined> {
    if (yield* this.cleaner.step(writer)) {
      yield* writer.upkeep((change) => change.checkpoint(STEP_ITEMS));
      return undefined;
    }
    this.stepping = true;
    try {
      yield* writer.updateTrees();
      return yield* work();
    } finally {
      this.stepping = false;
    }
  }

  private *evacuate(
    chunk: Chunk,
    relocation: Relocation,
    runAsWriter: RunAsWriter,
    waitsForViews: boolean,
  ): Task<boolean> {
    const evacuation = new (yield* relocationCode).GroupEvacuation(chunk, relocation);
    this.evacuations.add(evacuation);
    try {
      for (;;) {
        const outcome = yield* runAsWriter((writer) =>
          this.step(writer, () => stepOrLeave(writer, evacuation, relocation)),
        );
        if (relocation.onMoved) yield* relocation.onMoved(evacuation.moved);
        if (outcome === 'left') return false;
        if (outcome === 'done' || (outcome === 'held' && !waitsForViews)) return true;
        if (outcome === 'held') yield* unlessAborted(this.transactions.holds.released(), relocation.signal);
      }
    } finally {
      evacuation.reopenGroup();
      this.evacuations.delete(evacuation);
    }
  }
}

function stepOrLeave(
  writer: Writer,
  evacuation: GroupEvacuation,
  { proceed }: Relocation,
): Task<'left' | 'more' | 'held' | 'done'> {
  return proceed?.(writer, evacuation.moved) === false ? ready('left') : evacuation.step(writer);
}
