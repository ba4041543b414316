// Fixed seeds of the soak's `concurrent` and `blocking` kinds. test/heavy has the proof that it finds a fault.
import { expect, it } from 'vitest';
import { runFactor, seed } from '../support/property.js';
import { runBlockingClients } from './concurrent/real-devices.js';
import { runClients } from './concurrent/run.js';

const RUNS = {
  'whatever the seed picks': {},
  'relocation and defrag on deep trees': {
    clients: 3,
    features: { deepTrees: true, burstAfterStep: true, balance: true, defragDirectory: true, fullVolume: false },
  },
  'twenty clients on a full volume': { clients: 20, features: { fullVolume: true, deepTrees: false } },
  'several devices, of which one fails': { features: { severalDevices: true, deviceFailures: true, deepTrees: false } },
  'blocking calls beside them': { clients: 3, mounts: 2, features: { blockingCalls: true, deepTrees: false } },
  'remounts and unmounts that race the jobs': { features: { remounts: true, racedUnmounts: true, deepTrees: false } },
  'clients in views, some as users': { clients: 4, mounts: 2, features: { views: true, deepTrees: false } },
};

it.each(Object.keys(RUNS))('keeps every commit whole: %s', async (name) => {
  for (let n = 0; n < runFactor; n++) {
    const { commits, done, height } = await runClients(seed + 100 * n + Object.keys(RUNS).indexOf(name), RUNS[name]);
    expect(commits).toBeGreaterThan(2);
    expect(done).toBeGreaterThan(20);
    if (RUNS[name].features?.deepTrees) expect(height).toBeGreaterThanOrEqual(3);
  }
});

it('keeps a file whole under blocking calls, beside worker threads', async () => {
  const features = { deepTrees: false, fullVolume: false, remounts: false, racedUnmounts: false, transaction: true };
  const { blocking, done, onWorkers } = await runBlockingClients(seed | 1, { features, clients: 3, mounts: 1 });
  expect(Math.min(blocking, done)).toBeGreaterThan(20);
  expect(onWorkers).toBeGreaterThan(0);
});
