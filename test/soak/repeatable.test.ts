// A seed of the soak's `concurrent` kind decides every byte that its run leaves.
import { expect, it } from 'vitest';
import { run } from '../support/commands.js';
import { seed } from '../support/property.js';
import { runClients } from './concurrent/run.js';

const FEATURES = {
  compression: true,
  reorderedRequests: true,
  timedCommits: true,
  deepTrees: false,
  // These may end the one mount before it has written anything.
  powerCuts: false,
  deviceFailures: false,
  racedUnmounts: false,
};

async function digestInNewProcess(choices) {
  const script = `
    import { runClients } from './test/soak/concurrent/run.js';
    console.log((await runClients(${seed}, ${JSON.stringify(choices)})).digest);`;
  return (await run(process.execPath, ['--input-type=module', '--eval', script], { timeout: 100_000 })).trim();
}

it.each([false, true])('one seed gives one image, in any process (blocking calls: %s)', async (blockingCalls) => {
  const features = { ...FEATURES, blockingCalls };
  const choices = { features, clients: 3, mounts: 1, askProgs: 0 };
  const reordered = await runClients(seed, { ...choices, schedulerSeed: 1 });
  const [{ digest, blocking }, elsewhere] = await Promise.all([runClients(seed, choices), digestInNewProcess(choices)]);
  expect(digest).toBe(elsewhere);
  expect(reordered.digest).not.toBe(digest);
  expect(blocking > 0).toBe(blockingCalls);
});
