import { expect, it } from 'vitest';
import { runClients } from '../soak/concurrent/run.js';
import { seed } from '../support/property.js';
import { disableTreeGuards, writeOnlyRewrittenBlocks } from '../support/sabotage.js';

const MOST_SECONDS = 60;
const CHOICES = { features: { checkInvariants: false }, askProgs: 0 };
/** `check` has found problems in what a commit left on the disks. An error of the running mount does not count. */
const DAMAGE = /: cut \d+ of \d+: EUCLEAN: the volume has \d+ problem/;

/** The process's own, so that other tests do not count. */
function seconds() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1e6;
}

it.for([0, 1, 2, 3, 4, 5, 6, 7, 8, 9])(
  'the concurrent soak finds the fault of 0.1.0 from seed %i',
  { timeout: 600_000 },
  async (start, { annotate }) => {
    disableTreeGuards();
    const planted = writeOnlyRewrittenBlocks();
    const began = seconds();
    let [workload, failure] = [seed + 1000 * start - 1, ''];
    while (!DAMAGE.test(failure) && seconds() - began < MOST_SECONDS) {
      failure = await runClients(++workload, CHOICES).then(
        () => '',
        ({ message }) => message,
      );
    }
    const took = seconds() - began;
    await annotate(`${took.toFixed(1)} s`);
    expect(failure).toMatch(DAMAGE);
    expect(took).toBeLessThan(MOST_SECONDS);
    // The same seed is sound without the fault, so nothing else did the damage.
    planted.mockRestore();
    await runClients(workload, CHOICES);
  },
);
