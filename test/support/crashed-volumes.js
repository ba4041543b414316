// Volumes as a power cut leaves them, with orphans or an fsync log. Some are as only Linux writes them, and some damaged.
import { mkfs } from 'btrfs-ts';
import { ItemType, Key, ObjectId } from 'btrfs-ts/internals';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { getI64, set64 } from '../../src/base/bytes.js';
import { editable, findBlocks, rewrite } from './damage.js';
import { append } from './planted-damage.js';
import { mountForTest, noise, prose } from './volume.js';

const { FS_TREE, CSUM_TREE, TREE_LOG, ORPHAN } = ObjectId;

async function newDisk(work) {
  const disk = new SimulatedDisk('64M');
  await mkfs(disk, { metadata: 'single' });
  const fs = await mountForTest(disk);
  await work(fs);
  const crashed = disk.clone();
  await fs.unmount();
  return { disk: crashed, found: await findBlocks([crashed]) };
}

/** Calls `change` for each item of a tree, from the last of a leaf to the first. */
async function changeItems(disk, { blocks }, tree, change) {
  for (const place of blocks.filter(({ block }) => block.owner === tree && block.level === 0)) {
    await rewrite([disk], place, (bytes) => {
      const leaf = editable(bytes);
      for (let slot = leaf.count - 1; slot >= 0; slot--) change(leaf, slot);
    });
  }
}

/** Directory 257 is deleted, and keeps the index entry of file 258. Unless `emptied`, that file is still in it. */
async function withOrphanDirectory({ emptied = true, marked = true }) {
  const { disk, found } = await newDisk(async (fs) => {
    await fs.mkdir('/d');
    await fs.writeFile('/d/f', '');
    await fs.sync();
  });
  const gone = [
    '256 DIR_ITEM',
    '256 DIR_INDEX',
    '257 INODE_REF',
    ...(emptied ? ['257 DIR_ITEM', '258 INODE_REF'] : []),
  ];
  await changeItems(disk, found, FS_TREE, (leaf, slot) => {
    const [id, type, at] = [leaf.objectId(slot), leaf.type(slot), leaf.dataAt(slot)];
    if (gone.some((name) => name === `${id} ${Object.keys(ItemType).find((word) => ItemType[word] === type)}`)) {
      leaf.removeEntries(slot, slot + 1);
    } else if (type === ItemType.INODE_ITEM) {
      set64(leaf.view, at + 16, 0);
      if (id === 257 || (id === 258 && emptied)) leaf.view.setUint32(at + 40, 0, true);
    }
  });
  for (const id of [...(marked ? [257] : []), ...(emptied ? [258] : [])]) {
    await append(disk, found, FS_TREE, Key.of(ORPHAN, ItemType.ORPHAN_ITEM, id));
  }
  return disk;
}

/** A log with plain data, a hole, a preallocated extent and data without checksums. */
function withLog(compress) {
  return newDisk(async (fs) => {
    await fs.remount({ compress });
    await fs.writeFile('/committed', noise(4096));
    await fs.writeFile('/unsummed', '');
    await fs.setFlags('/unsummed', { nodatacow: true });
    await fs.sync();
    for (const name of ['/logged', '/unsummed']) {
      const file = await fs.open(name, 'a+');
      await file.write(prose(16_384));
      await file.truncate(32_768);
      await file.allocate(32_768, 8192);
      await file.sync();
      await file.close();
    }
  });
}

const logWith = (type, change) => async () => {
  const { disk, found } = await withLog('no');
  await changeItems(disk, found, TREE_LOG, (leaf, slot) => leaf.type(slot) === ItemType[type] && change(leaf, slot));
  return disk;
};

/** The checksums of the logged data are in the checksum tree, with `extra` more, and unless `moved` in the log too. */
async function withCommittedChecksums({ moved = false, extra = 0 }) {
  const { disk, found } = await withLog('no');
  let key, sums;
  await changeItems(disk, found, TREE_LOG, (leaf, slot) => {
    if (leaf.type(slot) !== ItemType.EXTENT_CSUM) return;
    [key, sums] = [leaf.key(slot), Buffer.concat([leaf.data(slot), Buffer.alloc(4 * extra)])];
    if (moved) leaf.removeEntries(slot, slot + 1);
  });
  await append(disk, found, CSUM_TREE, key, sums);
  return disk;
}

const add = (at, amount) => (leaf, slot) => {
  const value = getI64(leaf.view, leaf.dataAt(slot) + at);
  if (value !== 0) set64(leaf.view, leaf.dataAt(slot) + at, value + amount);
};

/** Each is `[name, make, message]`, where a sound volume has no message. Then comes the judge, unless 6.14 is. */
export const CRASHED_VOLUMES = [
  ['an orphan directory with index entries', () => withOrphanDirectory({})],
  ['a deleted directory that is no orphan', () => withOrphanDirectory({ marked: false }), /no orphan item/],
  ['an orphan directory that holds a file', () => withOrphanDirectory({ emptied: false }), /no index entry to match/],
  ['a log', async () => (await withLog('no')).disk],
  ['a log with compressed data', async () => (await withLog('zlib')).disk],
  ['committed checksums of logged data', () => withCommittedChecksums({})],
  ['a log that relies on committed checksums', () => withCommittedChecksums({ moved: true })],
  ['checksums past the logged data', () => withCommittedChecksums({ extra: 100 }), /belong to no data extent/, 'none'],
  [
    'a log without checksums',
    logWith('EXTENT_CSUM', (leaf, slot) => leaf.removeEntries(slot, slot + 1)),
    /log of tree 5 lacks checksums for the 16384 bytes/,
  ],
  [
    'a log that lacks one checksum',
    logWith('EXTENT_CSUM', (leaf, slot) => leaf.spliceItem(slot, 12, -4)),
    /lacks checksums for the 4096 bytes/,
  ],
  ['a logged inode of a later transaction', logWith('INODE_ITEM', add(8, 1)), /transid that is later/, 'Linux'],
  ['a log of an earlier transaction', logWith('ROOT_ITEM', add(160, -1)), /of another transaction/],
  ['logged extents outside every chunk', logWith('EXTENT_DATA', add(21, 2 ** 40)), /space that it cannot have/],
];
