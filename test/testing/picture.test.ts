import { Key, ObjectId } from 'btrfs-ts/internals';
import { drawTrees, ScratchTree } from 'btrfs-ts/testing';
import { expect, it } from 'vitest';
import { withVolume } from '../support/volume.js';

const labelsOf = (dot) => Array.from(dot.matchAll(/^ {2}b\d+ \[label="(.*?)"/gm), ([, label]) => label.split('\\n'));

function filled(count) {
  const tree = ScratchTree.create({ nodeSize: 512 });
  for (let n = 0; n < count; n++) tree.set(Key.of(1, 0, n), new Uint8Array(100));
  return tree;
}

it('shows each block once, with its fill and its holders', () => {
  const tree = filled(7);
  tree.snapshot().delete(Key.of(1, 0, 0));
  const dot = tree.draw({ format: 'dot' });
  expect(labelsOf(dot)).toEqual([
    ['3 children', '256', '24% full'],
    ['3 children', '257', '24% full'],
    ['3 items', '256', '91% full'],
    ['2 items', '257', '61% full'],
    ['3 items', '256 257', '91% full'],
    ['1 item', '256 257', '30% full'],
  ]);
  expect(dot.match(/->/g)).toHaveLength(6);
  expect(tree.draw()).toMatch(/^<svg .*2 trees: 6 blocks, 2 shared.*<\/svg>\n$/s);
});

it.each([1, 40])('folds a large tree with %i snapshot(s) into short rows that count every leaf', (snapshots) => {
  const tree = filled(3000);
  for (let n = 0; n < snapshots; n++) tree.snapshot().set(Key.of(1, 0, 70 * n), new Uint8Array(100));
  const dot = tree.draw({ format: 'dot', width: 8 });
  for (const [row] of dot.matchAll(/rank=same.*/g)) expect(row.match(/b\d+/g).length).toBeLessThanOrEqual(8);
  const leaves = labelsOf(dot).map(([what]) => (/item/.test(what) ? 1 : /leaves/.test(what) ? parseInt(what) : 0));
  expect(leaves.reduce((sum, count) => sum + count)).toBe(tree.shape().leaves + snapshots);
});

it('draws the trees of a volume', () =>
  withVolume({ format: { nodeSize: '4K' } }, async (fs) => {
    for (let n = 0; n < 40; n++) await fs.writeFile(`/${n}`, 'x'.repeat(500));
    const { id } = await fs.subvolumes.snapshot('/', '/snapshot');
    const holders = labelsOf(await drawTrees(fs, [ObjectId.FS_TREE, id], { format: 'dot' })).map(([, who]) => who);
    expect(new Set(holders)).toEqual(new Set(['5', `${id}`, `5 ${id}`]));
    expect(await drawTrees(fs, ObjectId.ROOT_TREE)).toMatch(/^<svg/);
    await expect(drawTrees(fs, 999)).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(drawTrees(fs, id, { format: 'png' })).rejects.toMatchObject({ code: 'EINVAL' });
  }));
