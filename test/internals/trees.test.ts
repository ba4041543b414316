import {
  decodeBackrefs,
  decodeDirEntries,
  decodeFileExtent,
  decodeInodeItem,
  decodeInodeRefs,
  decodeRootItem,
  ItemType,
  Key,
  ObjectId,
  withTrees,
} from 'btrfs-ts/internals';
import { expect, it } from 'vitest';
import { run } from '../support/judges.js';
import { noise, withVolume } from '../support/volume.js';

const { FS_TREE, EXTENT_TREE, ROOT_TREE } = ObjectId;
const text = (bytes) => Buffer.from(bytes).toString();
const small = { format: { nodeSize: '4K' } };

it('leads from a name to its extent, and from there back to the file', () =>
  withVolume(small, async (fs) => {
    await fs.writeFile('/file', noise(10_000));
    await withTrees(fs, async (trees) => {
      const [entry] = decodeDirEntries(await trees.search(FS_TREE, Key.of(256, ItemType.DIR_INDEX, 2)));
      expect(text(entry.name)).toBe('file');
      const cursor = await trees.cursor(FS_TREE);
      expect(decodeInodeItem(await cursor.seek(entry.location))).toMatchObject({ size: 10_000, nlink: 1 });
      expect(decodeInodeRefs(await cursor.next())).toEqual([{ parent: 256, index: 2, name: entry.name }]);
      const { address, diskBytes } = decodeFileExtent(await cursor.next());
      const extent = await trees.search(EXTENT_TREE, Key.of(address, ItemType.EXTENT_ITEM, diskBytes));
      expect(decodeBackrefs(extent)).toEqual([
        { type: ItemType.EXTENT_DATA_REF, holder: 5, inode: 257, offset: 0, count: 1 },
      ]);
      const root = decodeRootItem((await trees.search(ROOT_TREE, Key.of(FS_TREE, ItemType.ROOT_ITEM, 0))).data);
      expect(cursor.path.at(-1)).toMatchObject(root.top);
      expect(() => decodeInodeItem(extent)).toThrow(/is no INODE_ITEM/);
      expect(await trees.search(FS_TREE, Key.of(256, ItemType.DIR_INDEX, 3))).toBeUndefined();
    });
  }));

it('walks a tree both ways, and sees none of the writes made meanwhile', () =>
  withVolume(small, async (fs) => {
    for (let i = 0; i < 100; i++) await fs.writeFile(`/${i}`, noise(500, i));
    await withTrees(fs, async (trees) => {
      const forwards = [];
      for await (const { key } of trees.items(FS_TREE)) forwards.push(String(key));
      expect(forwards).toHaveLength(2 + 100 * 5);
      for (let i = 0; i < 100; i++) await fs.unlink(`/${i}`).then(() => i % 10 || fs.sync());
      const cursor = await trees.cursor(FS_TREE);
      const backwards = [];
      for (let item = await cursor.seekBack(); item; item = await cursor.previous()) {
        backwards.unshift(String(item.key));
        item.data.fill(0);
      }
      expect(backwards).toEqual(forwards);
      expect([cursor.path, await cursor.next()]).toEqual([[], undefined]);
      expect(decodeInodeItem(await cursor.seek()).nlink).toBe(1);
    });
  }));

it('refuses a missing tree, a wrong key, and use after its end', () =>
  withVolume(small, async (fs) => {
    const cursor = await withTrees(fs, async (trees) => {
      await expect(trees.cursor(999)).rejects.toMatchObject({ code: 'ENOENT' });
      await expect(trees.search(FS_TREE, [256, 1, 0])).rejects.toMatchObject({ code: 'EINVAL' });
      return trees.cursor(FS_TREE);
    });
    await expect(cursor.seek()).rejects.toMatchObject({ code: 'EBADF' });
  }));

it("runs the example of a user's own property", async () => {
  expect(await run(process.execPath, ['examples/own-property.js'])).toContain('The property held');
});
