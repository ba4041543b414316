import { unlessAborted } from '../../base/abort.js';
import type { FileState, Writer } from '../../files/state.js';
import type { Chunk } from '../../format/chunk.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { Cleaner } from '../../jobs/clean/cleaner.js';
import { rareJobs } from '../../jobs/on-demand.js';
import { STEP_ITEMS } from './room.js';
import type { Destination, Evacuation } from './evacuation.js';

/** How one block group is relocated. */
export interface Relocation extends Destination {
  readonly signal?: AbortSignal;
  /** Called before each step. If it gives false, the group is left as it is by then. */
  readonly proceed?: (writer: Writer, moved: number) => boolean;
  /** Called after each step, outside all locks, with the bytes moved so far. */
  readonly onMoved?: (bytes: number) => void;
}

/** Runs the steps that rewrite shared blocks, between other writers. */
export class Relocator {
  /** Whether such a step is running. What it has learnt of the trees must hold, so nothing may be reclaimed under it. */
  stepping = false;
  private readonly evacuations = new Set<Evacuation>();

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly cleaner: Cleaner,
  ) {}

  /** Empties a block group and removes it, waiting for views that still need it. False if `proceed` ended it. */
  relocate(chunk: Chunk, relocation: Relocation): Promise<boolean> {
    const { transactions } = this;
    const waitForViews = async (): Promise<boolean> => {
      await unlessAborted(transactions.holds.released(), relocation.signal);
      return true;
    };
    return this.evacuate(
      chunk,
      relocation,
      (work) => transactions.write(work, { patient: true, signal: relocation.signal }),
      waitForViews,
    );
  }

  /** The same from within a call that is reserving, and so keeps other writers out. A group that a view needs stays. */
  relocateFor(writer: Writer, chunk: Chunk): Promise<boolean> {
    const { transactions } = this;
    return writer.unlocked(
      this.evacuate(
        chunk,
        { tight: true },
        (work) => transactions.change(work, false),
        async () => false,
      ),
    );
  }

  /** Lets a writer that lacks space use the groups that are being emptied. Tells whether there were any. */
  liftFences(): boolean {
    return [...this.evacuations].filter((evacuation) => evacuation.liftFence()).length > 0;
  }

  /**
   * Runs `work` on trees that are up to date with all that was accepted. The backrefs of a half-dropped subvolume
   * cannot be followed, so while there is one it drops a part of that instead, and gives nothing.
   */
  async step<R>(writer: Writer, work: () => Promise<R>): Promise<R | undefined> {
    if (await this.cleaner.step(writer)) {
      writer.markWhole();
      await writer.checkpoint(STEP_ITEMS);
      return undefined;
    }
    this.stepping = true;
    try {
      await writer.updateTrees();
      return await work();
    } finally {
      this.stepping = false;
    }
  }

  private async evacuate(
    chunk: Chunk,
    relocation: Relocation,
    turn: <R>(work: (writer: Writer) => Promise<R>) => Promise<R>,
    whenHeld: () => Promise<boolean>,
  ): Promise<boolean> {
    const evacuation = new (await rareJobs()).Evacuation(chunk, relocation);
    this.evacuations.add(evacuation);
    try {
      for (;;) {
        const outcome = await turn((writer) =>
          this.step(writer, async () =>
            relocation.proceed?.(writer, evacuation.moved) === false ? 'left' : evacuation.step(writer),
          ),
        );
        relocation.onMoved?.(evacuation.moved);
        if (outcome === 'left') return false;
        if (outcome === 'done' || (outcome === 'held' && !(await whenHeld()))) return true;
      }
    } finally {
      evacuation.liftFence();
      this.evacuations.delete(evacuation);
    }
  }
}
