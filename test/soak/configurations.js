import { assertInvariants } from 'btrfs-ts/testing';
import { membersOf } from '../../dist/testing/simulation/layouts.js';
import { difference, readState } from './state.js';
import { describeSteps, prepare, runStep, runWorkload } from './workload.js';

const NODE_SIZES = ['4K', '8K', '16K', '32K', '64K'];
/** A size of 0 gives the least that the engine works with. */
const MEMORY = [
  { cacheSize: 0, dirtySize: 0 },
  { cacheSize: '1M', dirtySize: '2M' },
  { cacheSize: '64M', dirtySize: '64M' },
];

/** What these do depends on the space that things take, or on how they are stored. */
const PORTABLE = { resize: 0, limitQuota: 0, writeEncoded: 0 };

/** Runs the workload of a seed under every node size and cache size. Each must give the same files. Gives their number. */
export async function varyConfiguration(seed, { onCase, ...choices } = {}) {
  const under = (nodeSize, options) =>
    prepare(seed, {
      scenario: 'small',
      ...choices,
      changes: { size: '1G', weights: PORTABLE, ...choices.changes },
      format: { nodeSize, features: {} },
      options,
    });
  const first = await under('16K', {});
  const reference = await first.open(first.disks);
  const history = await runWorkload(reference, first.pick, { disks: first.disks });
  await reference.unmount();
  for (const nodeSize of NODE_SIZES) {
    for (const memory of MEMORY) {
      const { disks, open } = await under(nodeSize, memory);
      const fs = await open(disks);
      for (const [n, step] of history.steps.entries()) await runStep(fs, step, n, { disks });
      await fs.unmount();
      await assertInvariants(await membersOf(disks), { data: true });
      const again = await open(disks, { readOnly: true });
      const fault = difference(history.states.at(-1), await readState(again));
      await again.unmount();
      if (fault)
        throw new Error(`with ${nodeSize} nodes and ${JSON.stringify(memory)}, ${fault}\n${describeSteps(history)}`);
      onCase?.();
    }
  }
  return NODE_SIZES.length * MEMORY.length;
}
