import { buildSnapshots, buildSparseFile } from 'btrfs-ts/testing';
import { expect, it } from 'vitest';
import { withVolume } from '../support/volume.js';

it('builds 131,072 extents under 100 snapshots that diverge', () =>
  withVolume({ size: '2G' }, async (fs) => {
    await fs.subvolumes.create('/live');
    await buildSparseFile(fs, '/live/file', { extents: 131_072 });
    await buildSnapshots(fs, '/live', { count: 100, diverge: { file: '/live/file' } });
    const extents = await fs.fiemap('/snapshot-99/file').toArray();
    expect(extents.length).toBe(131_072);
    expect((await fs.backrefs.inodes(extents[1].address)).length).toBe(101);
  }));
