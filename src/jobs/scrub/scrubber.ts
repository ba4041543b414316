import type { FileState } from '../../files/state.js';
import type { DamagedFile } from '../../procedures/sweep/damaged-files.js';
import type { Sweeps } from '../../procedures/sweep/sweeps.js';
import { OnDemand } from '../../task/on-demand.js';
import type { Task } from '../../task/task.js';
import type { Transactions } from '../../transaction/transactions.js';
import type { ScrubSettings } from './scrub-pass.js';
import { ScrubState } from './scrub-state.js';

/** The code that carries out a scrub. */
export const scrubCode = new OnDemand(() => import('./scrub-pass.js'));

const SCRUB = 'a scrub';

/** Runs the scrubs of one mount. */
export class Scrubber {
  readonly state: ScrubState;

  constructor(
    private readonly transactions: Transactions<FileState>,
    private readonly sweeps: Sweeps,
  ) {
    this.state = new ScrubState(transactions.store.volume);
  }

  get running(): boolean {
    return this.sweeps.jobs.running === SCRUB;
  }

  /** Gives the files that it could not mend. */
  run(settings: ScrubSettings): Task<DamagedFile[]> {
    const { transactions, sweeps, state } = this;
    return sweeps.jobs.run(SCRUB, () =>
      scrubCode.use(({ ScrubPass }) => new ScrubPass(transactions, sweeps, state).run(settings)),
    );
  }
}
