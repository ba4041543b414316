// A property of your own about the trees: whatever is written, cut and shared, the extents of a file lie in order within
// its size, and the extent tree knows each one. Run it with `node examples/own-property.js`.
import assert from 'node:assert/strict';
import { decodeFileExtent, ItemType, Key, ObjectId, withTrees } from 'btrfs-ts/internals';
import { runVolumeCommands, volumeCommands } from 'btrfs-ts/testing';
import fc from 'fast-check';

const SECTOR = 4096;

async function assertExtentsAreSound(trees, subvolume, { ino, size }) {
  const [first, last] = [Key.of(ino, ItemType.EXTENT_DATA, 0), Key.of(ino, ItemType.EXTENT_DATA, -1)];
  let end = 0;
  for await (const item of trees.items(subvolume, first, last)) {
    const { address, diskBytes, length } = decodeFileExtent(item);
    assert(item.key.offset >= end, 'extents overlap');
    end = item.key.offset + length;
    if (address !== 0)
      assert(await trees.search(ObjectId.EXTENT_TREE, Key.of(address, ItemType.EXTENT_ITEM, diskBytes)));
  }
  assert(end < size + SECTOR, 'an extent lies beyond the end of its file');
}

const invariant = (fs) =>
  withTrees(fs, async (trees) => {
    for (const { id, path } of await fs.subvolumes.list()) {
      for (const name of await fs.readdir(path))
        await assertExtentsAreSound(trees, id, await fs.stat(`${path}/${name}`));
    }
  });

const property = fc.asyncProperty(fc.commands(volumeCommands(fc)), (steps) => runVolumeCommands(steps, { invariant }));
await fc.assert(property, { numRuns: 25 });
console.log('The property held for 25 random runs.');
