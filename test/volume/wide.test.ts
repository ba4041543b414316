import { assertInvariants } from 'btrfs-ts/testing';
import { expect, it } from 'vitest';
import { contextOf } from '../../src/api/context.js';
import { maxStripes, PROFILES } from '../../src/format/chunk.js';
import { newArray } from '../support/churn.js';

it('keeps chunks to the stripes that fit in the superblock and in a leaf', async () => {
  const { fs, devices } = await newArray(130, '64M', { data: 'raid0', metadata: 'raid10', nodeSize: 4096 });
  const chunks = contextOf(fs).mount.store.volume.chunks.all;
  expect(new Set(chunks.map(({ stripes }) => stripes.length))).toEqual(new Set([28, 122]));
  await fs.unmount();
  await assertInvariants(devices);
});

it('gives raid6 no more data columns than Q can tell apart', () => {
  const withParity = PROFILES.filter(({ parity }) => parity > 0);
  expect(withParity.map((profile) => maxStripes(profile, 16_258))).toEqual([506, 257]);
});
