import { expect, it } from 'vitest';
import { runClients } from '../soak/concurrent/run.js';
import { seed } from '../support/property.js';
import { disableTreeGuards, writeOnlyRewrittenBlocks } from '../support/sabotage.js';

const MOST_WORKLOADS = 40;

it.each([0, 1, 2, 3, 4, 5, 6, 7, 8, 9])('the concurrent soak finds the fault of 0.1.0 from seed %i', async (start) => {
  writeOnlyRewrittenBlocks();
  disableTreeGuards();
  const soak = async () => {
    const choices = { features: { checkInvariants: false }, askProgs: 0 };
    for (let n = 0; n < MOST_WORKLOADS; n++) await runClients(seed + 1000 * start + n, choices);
  };
  await expect(soak()).rejects.toThrow(/problem|EUCLEAN|EIO|, not /);
});
