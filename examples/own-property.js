// A property of your own about the trees: whatever is written, cut and shared, the extents of a file lie in order within
// its size, and the extent tree knows each one. Run it with `node examples/own-property.js`.
import assert from 'node:assert/strict';
import { mkfs, mount } from 'btrfs-ts';
import { decodeFileExtent, ItemType, Key, ObjectId, withTrees } from 'btrfs-ts/internals';
import { assertInvariants, ReferenceVerifier, SimulatedDisk } from 'btrfs-ts/testing';
import fc from 'fast-check';

const SECTOR = 4096;
const path = fc.constantFrom('/a', '/b', '/c');
const size = fc.nat(10 * SECTOR);
const operation = fc.oneof(
  fc.record({ name: fc.constant('writeFile'), path, argument: size.map((length) => 'x'.repeat(length)) }),
  fc.record({ name: fc.constant('truncate'), path, argument: size }),
  fc.record({ name: fc.constant('reflink'), path, argument: fc.constant('/copy') }),
);

async function assertExtentsAreSound(trees, { ino, size }) {
  const [first, last] = [Key.of(ino, ItemType.EXTENT_DATA, 0), Key.of(ino, ItemType.EXTENT_DATA, -1)];
  let end = 0;
  for await (const item of trees.items(ObjectId.FS_TREE, first, last)) {
    const { address, diskBytes, length } = decodeFileExtent(item);
    assert(item.key.offset >= end, 'extents overlap');
    end = item.key.offset + length;
    if (address !== 0)
      assert(await trees.search(ObjectId.EXTENT_TREE, Key.of(address, ItemType.EXTENT_ITEM, diskBytes)));
  }
  assert(end < size + SECTOR, 'an extent lies beyond the end of its file');
}

const property = fc.asyncProperty(fc.array(operation, { maxLength: 12 }), async (operations) => {
  const disk = new SimulatedDisk('32M');
  await mkfs(disk, { nodeSize: '4K' });
  const fs = await mount(disk, { threadPool: 0 });
  for (const name of ['/a', '/b', '/c']) await fs.writeFile(name, '');

  const verifier = new ReferenceVerifier(fs);
  for (const { name, path, argument } of operations)
    await verifier.run(`${name} ${path}`, () => fs[name](path, argument));
  await withTrees(fs, async (trees) => {
    for (const name of await fs.readdir('/')) await assertExtentsAreSound(trees, await fs.stat(`/${name}`));
  });

  await fs.unmount();
  await assertInvariants(disk, { data: true });
});

await fc.assert(property, { numRuns: 25 });
console.log('The property held for 25 random runs.');
