// A tree block that cannot be read refuses a call that has yet to change anything, and the mount stays writable.
import { OverlayDevice } from 'btrfs-ts';
import { beforeAll, expect, it, vi } from 'vitest';
import { contextOf } from '../../src/api/context.js';
import { COMPRESSION_PROPERTY } from '../../src/files/inode/compression-property.js';
import { encodeText } from '../../src/base/text.js';
import { ItemType } from '../../src/format/constants.js';
import { nameHash } from '../../src/format/dir-item.js';
import { Key } from '../../src/format/key.js';
import { Cursor } from '../../src/tree/cursor.js';
import { withFile } from '../support/file-tree.js';
import { mountForTest, newVolume, noise } from '../support/volume.js';

const MIDDLE = 100 * 8192;
const LINK = `/30/${'n'.repeat(200)}`;
let base;

beforeAll(async () => {
  const { fs, device } = await newVolume({ size: '32M', format: { nodeSize: '4K', metadata: 'single' } });
  for (const path of ['/source', '/linked', '/marked']) await fs.writeFile(path, noise(8192));
  await withFile(fs, '/pieces', 'w', async (file) => {
    for (let n = 0; n < 200; n++) await file.write(noise(4096), 0, 4096, n * 8192);
  });
  for (let n = 0; n < 60; n++) {
    await fs.mkdir(`/${n}`);
    await fs.link('/linked', `/${n}/${'n'.repeat(200)}`);
    await fs.setxattr('/marked', `user.${n}`, noise(1000));
  }
  await fs.unmount();
  base = device;
});

const ino = async (fs, path) => (await fs.stat(path)).ino;
const extentAt = (offset) => async (fs) => Key.of(await ino(fs, '/pieces'), ItemType.EXTENT_DATA, offset);
const lastExtent = extentAt(199 * 8192);
const ref = async (fs) => Key.of(await ino(fs, '/linked'), ItemType.INODE_REF, await ino(fs, '/30'));
const xattr = (name) => async (fs) => Key.of(await ino(fs, '/marked'), ItemType.XATTR_ITEM, nameHash(encodeText(name)));
const inPieces = (work) => (fs) => withFile(fs, '/pieces', 'r+', work);
const RANGE = { sourceOffset: 0, targetOffset: MIDDLE, length: 8192 };

/** Where on the device the leaf lies that a search for a key ends in. */
async function placeOfLeaf(findKey) {
  const fs = await mountForTest(base, { readOnly: true });
  const key = await findKey(fs);
  const { mount, access } = contextOf(fs);
  const address = await mount.scheduler.run(
    access.read(function* ({ forest }) {
      const cursor = new Cursor(yield* forest.tree(5));
      yield* cursor.seek(key);
      return cursor.leaf.address;
    }),
  );
  await fs.unmount();
  return mount.store.volume.locate(address)[0].offset;
}

it.each([
  ['unlink', ref, (fs) => fs.unlink(LINK)],
  ['rename', ref, (fs) => fs.rename(LINK, '/moved')],
  ['rename over a name', ref, (fs) => fs.rename('/source', LINK)],
  ['truncate', lastExtent, (fs) => fs.truncate('/pieces', MIDDLE)],
  ['writeFile', lastExtent, (fs) => fs.writeFile('/pieces', 'new')],
  ['copyFile', lastExtent, (fs) => fs.copyFile('/source', '/pieces')],
  ['punchHole', extentAt(MIDDLE), inPieces((file) => file.punchHole(MIDDLE, 8192))],
  ['zeroRange', extentAt(MIDDLE), inPieces((file) => file.zeroRange(MIDDLE, 8192))],
  ['reflink', extentAt(MIDDLE), (fs) => fs.reflink('/source', '/pieces', RANGE)],
  ['chown', xattr('security.capability'), (fs) => fs.chown('/marked', 1, 1)],
  ['setFlags', xattr(COMPRESSION_PROPERTY), (fs) => fs.setFlags('/marked', { compress: true })],
  ['removexattr', xattr(COMPRESSION_PROPERTY), (fs) => fs.removexattr('/marked', COMPRESSION_PROPERTY)],
])('%s', async (_, findKey, call) => {
  const bad = await placeOfLeaf(findKey);
  const device = new OverlayDevice(base);
  const fs = await mountForTest(device, { readahead: false });
  await fs.writeFile('/uncommitted', 'kept');
  const read = device.read.bind(device);
  const failing = vi.spyOn(device, 'read');
  failing.mockImplementation((into, at) => (at === bad ? Promise.reject(new Error('unreadable')) : read(into, at)));
  await expect(call(fs)).rejects.toMatchObject({ code: 'EIO' });
  failing.mockRestore();
  expect(await fs.readFile('/uncommitted', 'utf8')).toBe('kept');
  await call(fs);
  await fs.unmount();
});
