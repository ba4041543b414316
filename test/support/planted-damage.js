// A sound volume, and damage to plant in it. Checksums are recomputed, so only the check in question can object.
import { mkfs } from 'btrfs-ts';
import { ItemType, Key, ObjectId } from 'btrfs-ts/internals';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { getI64, set64 } from '../../src/base/bytes.js';
import { editable, findBlocks, rewrite } from './damage.js';
import { mountForTest, noise, prose } from './volume.js';

const { FS_TREE, ROOT_TREE, EXTENT_TREE, CHUNK_TREE, DEV_TREE, CSUM_TREE, FREE_SPACE_TREE, UUID_TREE } = ObjectId;
export const inodes = {};
/** The volume that the changes below are for, once `makeSoundVolume` has run. They are made to clones of it. */
export let sound;
let found;

export async function makeSoundVolume() {
  sound = new SimulatedDisk('64M');
  await mkfs(sound, { nodeSize: '4K', metadata: 'single', features: { noHoles: false } });
  const fs = await mountForTest(sound);
  await fs.writeFile('/large', noise(5 << 20));
  await fs.sync();
  await fs.writeFile('/small', noise(8192));
  for (const name of ['/copy1', '/copy2']) await fs.reflink('/small', name);
  for (const name of ['/outer', '/outer/inner', '/many']) await fs.mkdir(name);
  await fs.writeFile('/sparse', noise(5000));
  await fs.truncate('/sparse', 50_000);
  await fs.symlink('t'.repeat(32), '/link');
  await fs.writeFile('/tiny', 'x');
  await fs.setxattr('/tiny', 'user.note', 'x');
  const reserved = await fs.open('/reserved', 'w');
  await reserved.allocate(0, 8192);
  await reserved.close();
  await fs.remount({ compress: 'lzo' });
  await fs.writeFile('/packed', prose(50_000));
  for (let i = 0; i < 150; i++) await fs.writeFile(`/many/${i}`, noise(300, i));
  for (const name of await fs.readdir('/')) inodes[name] = (await fs.lstat(`/${name}`)).ino;
  inodes.inner = (await fs.stat('/outer/inner')).ino;
  await fs.subvolumes.snapshot('/', '/snapshot');
  await fs.quotas.enable();
  await fs.unmount();
  found = await findBlocks([sound]);
}

/** Changes, wherever it occurs, the first item of a tree and type that `wanted` accepts. */
export const item =
  (tree, type, change, wanted = () => true) =>
  async (disk) => {
    for (const place of found.blocks.filter(({ block }) => block.owner === tree && block.level === 0)) {
      for (let slot = 0; slot < place.block.count; slot++) {
        if (place.block.type(slot) !== ItemType[type] || !wanted(place.block, slot)) continue;
        return rewrite([disk], place, (bytes) => change(editable(bytes), slot));
      }
    }
    throw new Error(`the sound volume has no such ${type}`);
  };
const add = (at, amount) => (leaf, slot) => {
  const where = leaf.dataAt(slot) + at;
  set64(leaf.view, where, getI64(leaf.view, where) + amount);
};
export const addToKey = (at, amount) => (leaf, slot) =>
  add(leaf.entryAt(slot) + at - leaf.dataAt(slot), amount)(leaf, slot);
export const remove = (leaf, slot) => leaf.removeEntries(slot, slot + 1);
export const notFirst = (_, slot) => slot > 0;
export const of = (name) => (leaf, slot) => leaf.objectId(slot) === inodes[name];
const ofTree = (id) => (leaf, slot) => leaf.objectId(slot) === id;
export const leadsTo = (name) => (leaf, slot) => getI64(leaf.view, leaf.dataAt(slot)) === inodes[name];
const superblock = (at, amount) => (disk) =>
  rewrite([disk], found.superblock, (bytes) => {
    const view = new DataView(bytes.buffer);
    set64(view, at, getI64(view, at) + amount);
  });
export const leavesOf = (tree) => found.blocks.filter(({ block }) => block.owner === tree && block.level === 0);
export const all =
  (...changes) =>
  (disk) =>
    changes.reduce((before, change) => before.then(() => change(disk)), Promise.resolve());

function swapInlineRefs(leaf, slot) {
  const refs = leaf.data(slot).subarray(24);
  refs.set([...refs.subarray(29, 58), ...refs.subarray(0, 29)]);
}

const setByte = (at, value) => (leaf, slot) => (leaf.data(slot)[at] = value);
const setKeyType = (type) => (leaf, slot) => (leaf.bytes[leaf.entryAt(slot) + 8] = type);
const isLast = (leaf, slot) => slot === leaf.count - 1;
const inode = (name, change) => item(FS_TREE, 'INODE_ITEM', change, of(name));
const extent = (name, change) => item(FS_TREE, 'EXTENT_DATA', change, of(name));
const entries = (name, change) =>
  all(...['DIR_ITEM', 'DIR_INDEX'].map((type) => item(FS_TREE, type, change, leadsTo(name))));
const header = (tree, at, value) => (disk) => rewrite([disk], leavesOf(tree)[0], (bytes) => (bytes[at] = value));
const generation = () => leavesOf(ROOT_TREE).reduce((latest, { block }) => Math.max(latest, block.generation), 0);
/** Adds an item after the last of a tree. */
export const append = (disk, { blocks }, tree, key, data = new Uint8Array()) => {
  const leaves = blocks.filter(({ block }) => block.owner === tree && block.level === 0 && block.count > 0);
  const place = leaves.sort((first, second) => first.block.key(0).compare(second.block.key(0))).at(-1);
  return rewrite([disk], place, (bytes) => {
    const leaf = editable(bytes);
    leaf.insertItems(leaf.count, [key], [data.length]);
    leaf.data(leaf.count - 1).set(data);
  });
};
const firstItem = (tree, type, wanted) =>
  leavesOf(tree)
    .flatMap(({ block }) => Array.from({ length: block.count }, (_, slot) => [block, slot]))
    .filter(([leaf, slot]) => leaf.type(slot) === ItemType[type] && wanted(leaf, slot))
    .map(([leaf, slot]) => leaf.data(slot))[0];
const addInode = (id) => (disk) =>
  append(
    disk,
    found,
    ObjectId.DATA_RELOC_TREE,
    Key.of(id, ItemType.INODE_ITEM, 0),
    firstItem(FS_TREE, 'INODE_ITEM', of('tiny')),
  );

/** Damage to items that can still be read. `btrfs check` 6.14 refuses each, unless another judge is named. Linux is never asked. */
export const READABLE_DAMAGE = [
  ['inode', /transid that is later/, inode('small', add(8, 100))],
  ['inode', /transid that is later/, inode('small', setByte(15, 0x80))],
  ['inode', /transid that is later/, item(ROOT_TREE, 'INODE_ITEM', add(8, 100)), 'Linux'],
  ['inode', /is newer than the volume/, inode('small', setByte(7, 0x80))],
  ['inode', /symlink that is immutable/, inode('link', add(64, 1 << 6))],
  ['inode', /symlink that is immutable or append-only/, inode('link', add(64, 1 << 7))],
  ['inode', /unknown bits in its mode/, inode('small', add(52, 1 << 16))],
  ['inode', /unknown flags/, inode('small', add(64, 1 << 12)), 'Linux'],
  ['inode', /unknown read-only flags/, inode('small', setByte(68, 2)), 'Linux'],
  ['inode', /directory with 2 links/, item(ROOT_TREE, 'INODE_ITEM', add(40, 1)), 'Linux'],
  ['inode', /obsolete cache/, addInode(-12)],
  ['inode', /under a bad key/, addInode(-20)],
  ['inode', /target is not inline/, inode('small', add(52, 0o020000))],
  ['inode', /xattr that leads to a key/, item(FS_TREE, 'XATTR_ITEM', add(0, 1)), 'Linux'],
  ['inode', /extent that is newer/, extent('small', add(0, 100)), 'lowmem'],
  [
    'inode',
    /empty inline extent/,
    extent('tiny', (leaf, slot) => (add(8, -1)(leaf, slot), leaf.spliceItem(slot, 21, -1))),
  ],
  [
    'inode',
    /inline extent that is too large/,
    extent('tiny', (leaf, slot) => (add(8, 4096)(leaf, slot), setByte(16, 1)(leaf, slot))),
  ],
  ['inode', /not whole sectors/, extent('small', add(8, 1)), 'Linux'],
  ['inode', /past its decoded size/, extent('small', add(8, -4096))],
  ['inode', /preallocated extent that is encoded/, extent('reserved', setByte(18, 1))],
  ['checksum', /nodatasum, but compressed/, inode('packed', add(64, 1))],
  ['checksum', /preallocated extent that no file has written/, extent('sparse', setByte(20, 2))],
  ['directory', /leads to a bad key/, entries('small', add(9, 1)), 'Linux'],
  ['directory', /leads to a bad key/, item(ROOT_TREE, 'DIR_ITEM', add(0, -3)), 'Linux'],
  [
    'directory',
    /entry with a value/,
    item(
      FS_TREE,
      'DIR_INDEX',
      (leaf, slot) => (leaf.spliceItem(slot, leaf.dataSize(slot), 1), setByte(25, 1)(leaf, slot)),
      isLast,
    ),
    'Linux',
  ],
  ['directory', /lacks its ref/, item(FS_TREE, 'INODE_REF', remove, ofTree(256))],
  ['block', /type that this tree cannot hold/, item(FS_TREE, 'XATTR_ITEM', setKeyType(25)), 'a later release'],
  [
    'block',
    /type that this tree cannot hold/,
    (disk) =>
      append(
        disk,
        found,
        CSUM_TREE,
        Key.of(-1, ItemType.DEV_EXTENT, 0),
        firstItem(DEV_TREE, 'DEV_EXTENT', () => true),
      ),
    'a later release',
  ],
  [
    'block',
    /type that this tree cannot hold/,
    (disk) => append(disk, found, DEV_TREE, Key.of(2 ** 30, 230, 4096)),
    'Linux',
  ],
  ['root', /unknown flags/, item(ROOT_TREE, 'ROOT_ITEM', add(208, 2), ofTree(256)), 'Linux'],
  ['root', /second generation/, item(ROOT_TREE, 'ROOT_ITEM', add(239, 100), ofTree(256)), 'Linux'],
  ['root', /bad key/, item(ROOT_TREE, 'ROOT_ITEM', addToKey(0, 1), ofTree(ObjectId.DATA_RELOC_TREE))],
  ['extent', /data with the full-backref flag/, item(EXTENT_TREE, 'EXTENT_ITEM', add(16, 256)), 'Linux'],
  ['block-group', /names no chunk item/, item(EXTENT_TREE, 'BLOCK_GROUP_ITEM', add(8, 1)), 'Linux'],
  ['block-group', /sector size/, item(CHUNK_TREE, 'CHUNK_ITEM', add(40, 4096), isLast)],
  [
    'block-group',
    /longer than its stripes/,
    item(CHUNK_TREE, 'CHUNK_ITEM', (leaf, slot) => leaf.spliceItem(slot, leaf.dataSize(slot), 32), isLast),
    'Linux',
  ],
  ['device', /names no chunk item/, item(DEV_TREE, 'DEV_EXTENT', add(0, 1)), 'Linux'],
  ['device', /names no chunk item/, item(DEV_TREE, 'DEV_EXTENT', add(8, 1)), 'Linux'],
  ['device', /not aligned/, item(DEV_TREE, 'DEV_EXTENT', addToKey(9, 512), isLast), 'Linux'],
  ['device', /bad key/, item(CHUNK_TREE, 'DEV_ITEM', addToKey(0, 1))],
  ['superblock', /leaf size/, superblock(152, 4096), 'Linux'],
  ['superblock', /stripe size/, superblock(156, 1)],
  ['superblock', /unknown flags/, superblock(56, 8), 'Linux'],
  ['superblock', /level for the fsync log/, superblock(200, 8)],
  [
    'inode',
    /transid that is later/,
    inode('small', (leaf, slot) => set64(leaf.view, leaf.dataAt(slot) + 8, generation() + 1)),
    'lowmem',
  ],
  ['directory', /lacks its ref/, item(FS_TREE, 'INODE_REF', add(0, 1), ofTree(256))],
  [
    'root',
    /bad key/,
    item(ROOT_TREE, 'ROOT_ITEM', addToKey(9, 1), (leaf, slot) => slot > 0 && leaf.objectId(slot) === CSUM_TREE),
  ],
  ['root', /as its top directory/, item(ROOT_TREE, 'ROOT_ITEM', add(168, 1), ofTree(ObjectId.DATA_RELOC_TREE))],
  ['reference', /lacks the full backrefs/, header(DEV_TREE, 56, 3)],
  ['reference', /lacks the full backrefs/, header(DEV_TREE, 63, 0)],
  [
    'reference',
    /never shared/,
    item(
      EXTENT_TREE,
      'METADATA_ITEM',
      add(16, 256),
      (leaf, slot) => leaf.objectId(slot) === leavesOf(DEV_TREE)[0].block.address,
    ),
  ],
];

export const DAMAGE = [
  ['quota', /group 0\/5 counts \d+ exclusive bytes/, item(ObjectId.QUOTA_TREE, 'QGROUP_INFO', add(24, 4096))],
  ['superblock', /counts \d+ bytes as used/, superblock(120, 4096)],
  ['superblock', /counts \d+ bytes, not/, superblock(112, -4096)],
  ['block', /bad checksum/, (disk) => disk.flipBit(leavesOf(FS_TREE)[3].offset, 4096)],
  ['block', /has generation/, (disk) => rewrite([disk], leavesOf(EXTENT_TREE)[0], (bytes) => bytes[80]++)],
  ['block', /cannot be opened/, (disk) => disk.flipBit(leavesOf(CHUNK_TREE)[0].offset, 4096)],
  ['block', /invalid mode/, item(FS_TREE, 'INODE_ITEM', add(52, 0o070000), of('small'))],
  [
    'key-order',
    /but the next starts/,
    item(FS_TREE, 'EXTENT_DATA', addToKey(0, 100), (leaf, slot) => slot === leaf.count - 1),
  ],
  [
    'extent',
    /reference count of 2, but its backrefs add up to 1/,
    item(EXTENT_TREE, 'METADATA_ITEM', add(0, 1), (leaf, slot) => leaf.data(slot)[0] === 1),
  ],
  ['extent', /overlaps the one before/, item(EXTENT_TREE, 'EXTENT_ITEM', addToKey(9, 4096), notFirst)],
  [
    'extent',
    /inline backrefs out of order/,
    item(EXTENT_TREE, 'EXTENT_ITEM', swapInlineRefs, (leaf, slot) => leaf.dataSize(slot) >= 24 + 3 * 29),
  ],
  [
    'reference',
    /level 0 .* but its item says a tree block of level 1/,
    item(EXTENT_TREE, 'METADATA_ITEM', addToKey(9, 1), (leaf, slot) => slot > 0 && leaf.offset(slot) === 0),
  ],
  [
    'reference',
    /lacks the backref for 1 reference\(s\) from tree/,
    item(EXTENT_TREE, 'METADATA_ITEM', remove, notFirst),
  ],
  ['reference', /counts 1 reference\(s\) too many from/, item(FS_TREE, 'EXTENT_DATA', remove, of('copy1'))],
  ['block-group', /counts \d+ bytes as used, but has/, item(EXTENT_TREE, 'BLOCK_GROUP_ITEM', add(0, 4096))],
  ['block-group', /type or profile/, item(EXTENT_TREE, 'BLOCK_GROUP_ITEM', add(16, 32))],
  ['block-group', /has a chunk but no item/, item(EXTENT_TREE, 'BLOCK_GROUP_ITEM', remove, notFirst)],
  ['device', /counts \d+ bytes as used/, item(CHUNK_TREE, 'DEV_ITEM', add(16, 4096))],
  ['device', /lacks the extent/, item(DEV_TREE, 'DEV_EXTENT', remove, notFirst)],
  ['device', /matches no chunk/, item(DEV_TREE, 'DEV_EXTENT', add(24, 4096))],
  ['free-space', /omits/, item(FREE_SPACE_TREE, 'FREE_SPACE_EXTENT', remove)],
  [
    'free-space',
    /which is in use/,
    item(
      FREE_SPACE_TREE,
      'FREE_SPACE_EXTENT',
      addToKey(0, -4096),
      (leaf, slot) => leaf.objectId(slot) > leaf.objectId(slot - 1) + 4096,
    ),
  ],
  ['free-space', /free runs/, item(FREE_SPACE_TREE, 'FREE_SPACE_INFO', add(0, 1))],
  ['root', /has no backref/, item(ROOT_TREE, 'ROOT_BACKREF', remove)],
  ['root', /no path from the top/, item(ROOT_TREE, 'ROOT_REF', remove)],
  [
    'root',
    /has no entry in directory/,
    all(item(ROOT_TREE, 'ROOT_REF', add(8, 1)), item(ROOT_TREE, 'ROOT_BACKREF', add(8, 1))),
  ],
  ['root', /has no orphan item/, item(ROOT_TREE, 'ROOT_ITEM', add(216, -1), ofTree(256))],
  [
    'root',
    /newer than the tree's last snapshot/,
    item(ROOT_TREE, 'ROOT_ITEM', (leaf, slot) => leaf.data(slot).fill(0, 200, 208), ofTree(FS_TREE)),
  ],
  [
    'root',
    /tree 7 is missing/,
    item(ROOT_TREE, 'ROOT_ITEM', remove, (leaf, slot) => slot > 0 && leaf.objectId(slot) === CSUM_TREE),
  ],
  ['root', /UUID tree/, item(UUID_TREE, 'UUID_SUBVOL', add(0, 1))],
  ['inode', /has nbytes 12288, but its extents have 8192/, item(FS_TREE, 'INODE_ITEM', add(24, 4096), of('small'))],
  ['inode', /no extent or hole item at offset 53248/, item(FS_TREE, 'INODE_ITEM', add(16, 9000), of('sparse'))],
  [
    'inode',
    /no inode item/,
    item(FS_TREE, 'INODE_ITEM', remove, (leaf, slot) => slot > 0 && leaf.objectId(slot) > 300),
  ],
  ['inode', /uses lzo/, superblock(188, -8)],
  ['link-count', /1 fewer name\(s\) than links/, item(FS_TREE, 'INODE_ITEM', add(40, 1), of('small'))],
  ['link-count', /no links and no orphan item/, item(FS_TREE, 'INODE_ITEM', add(40, -1), of('small'))],
  [
    'directory',
    /no directory item to match the index entry of "small"/,
    item(FS_TREE, 'DIR_ITEM', remove, leadsTo('small')),
  ],
  [
    'directory',
    /no index entry to match the inode ref of "small"/,
    item(FS_TREE, 'INODE_REF', add(0, 100), of('small')),
  ],
  ['directory', /but its names give/, item(FS_TREE, 'INODE_ITEM', add(16, 2), of('many'))],
  [
    'checksum',
    /lacks checksums in the extent/,
    item(CSUM_TREE, 'EXTENT_CSUM', (leaf, slot) => leaf.spliceItem(slot, 0, -4)),
  ],
  [
    'checksum',
    /belong to no data extent/,
    item(
      CSUM_TREE,
      'EXTENT_CSUM',
      (leaf, slot) => leaf.spliceItem(slot, 0, 4),
      (leaf, slot) => slot === leaf.count - 1 && leaf.dataSize(slot) < 3000,
    ),
  ],
  [
    'checksum',
    /more than the 985 that Linux can split/,
    item(
      CSUM_TREE,
      'EXTENT_CSUM',
      (leaf, slot) => leaf.spliceItem(slot, 0, 4),
      (leaf, slot) => leaf.dataSize(slot) === 985 * 4,
    ),
  ],
  ['checksum', /is nodatasum/, item(FS_TREE, 'INODE_ITEM', add(64, 1), of('small'))],
  [
    'data',
    /inode 257 of tree \d+ has damaged data/,
    item(CSUM_TREE, 'EXTENT_CSUM', add(40, 1), (leaf, slot) => leaf.dataSize(slot) > 400),
  ],
];
