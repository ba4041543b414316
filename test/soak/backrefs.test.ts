// Fixed seeds of the soak's `backrefs` kind.
import { expect, it } from 'vitest';
import { runFactor, seed } from '../support/property.js';
import { resolveSnapshotExtents } from './backrefs.js';

it("resolves each extent of a snapshot's file back to it, beside writers, reflinks and balances", async () => {
  const runs = [];
  for (let n = 0; n < 2 * runFactor; n++) runs.push(await resolveSnapshotExtents(seed + n, { balances: 4 }));
  const total = (name) => runs.reduce((sum, counts) => sum + counts[name], 0);
  expect(total('resolved')).toBeGreaterThan(Math.max(1000, 4 * total('moved')));
  expect(total('besideBalance')).toBeGreaterThan(500);
  for (const name of ['moved', 'snapshots', 'reflinks', 'relocated']) expect(total(name), name).toBeGreaterThan(5);
});

it.each([
  ['lost', (owners) => owners.slice(0, -1)],
  ['misplaced', (owners) => owners.map((owner) => ({ ...owner, offset: owner.offset + 4096 }))],
  ['doubled', (owners) => [...owners, ...owners]],
])('does not take a %s owner for a moved extent', async (_, spoil) => {
  const onMount = ({ backrefs }) => {
    const { inodes } = backrefs;
    backrefs.inodes = async (address) => spoil(await inodes(address));
  };
  await expect(resolveSnapshotExtents(seed, { onMount })).rejects.toThrow(/but the owners were/);
});
