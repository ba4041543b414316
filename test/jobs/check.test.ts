// A damaged image for each class of problem. Checksums are recomputed, so only the check in question can object.
import { AbortError, check, MemoryDevice, mkfs } from 'btrfs-ts';
import { ItemType, ObjectId } from 'btrfs-ts/internals';
import { assertInvariants, SimulatedDisk } from 'btrfs-ts/testing';
import { beforeAll, describe, expect, it } from 'vitest';
import { getI64, set64 } from '../../src/base/bytes.js';
import { editable, findBlocks, rewrite } from '../support/damage.js';
import { mountForTest, noise, prose } from '../support/volume.js';

const { FS_TREE, ROOT_TREE, EXTENT_TREE, CHUNK_TREE, DEV_TREE, CSUM_TREE, FREE_SPACE_TREE, UUID_TREE } = ObjectId;
const inodes = {};
let sound;
let found;

beforeAll(async () => {
  sound = new SimulatedDisk('64M');
  await mkfs(sound, { nodeSize: '4K', metadata: 'single', features: { noHoles: false } });
  const fs = await mountForTest(sound);
  await fs.writeFile('/large', noise(5 << 20));
  await fs.writeFile('/small', noise(8192));
  for (const name of ['/copy1', '/copy2']) await fs.reflink('/small', name);
  for (const name of ['/outer', '/outer/inner', '/many']) await fs.mkdir(name);
  await fs.writeFile('/sparse', noise(5000));
  await fs.truncate('/sparse', 50_000);
  await fs.remount({ compress: 'lzo' });
  await fs.writeFile('/packed', prose(50_000));
  for (let i = 0; i < 150; i++) await fs.writeFile(`/many/${i}`, noise(300, i));
  for (const name of await fs.readdir('/')) inodes[name] = (await fs.stat(`/${name}`)).ino;
  inodes.inner = (await fs.stat('/outer/inner')).ino;
  await fs.subvolumes.snapshot('/', '/snapshot');
  await fs.quotas.enable();
  await fs.unmount();
  found = await findBlocks([sound]);
});

/** Changes, wherever it occurs, the first item of a tree and type that `wanted` accepts. */
const item =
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
const addToKey = (at, amount) => (leaf, slot) => add(leaf.entryAt(slot) + at - leaf.dataAt(slot), amount)(leaf, slot);
const remove = (leaf, slot) => leaf.removeEntries(slot, slot + 1);
const notFirst = (_, slot) => slot > 0;
const of = (name) => (leaf, slot) => leaf.objectId(slot) === inodes[name];
const ofTree = (id) => (leaf, slot) => leaf.objectId(slot) === id;
const leadsTo = (name) => (leaf, slot) => getI64(leaf.view, leaf.dataAt(slot)) === inodes[name];
const superblock = (at, amount) => (disk) =>
  rewrite([disk], found.superblock, (bytes) => {
    const view = new DataView(bytes.buffer);
    set64(view, at, getI64(view, at) + amount);
  });
const leavesOf = (tree) => found.blocks.filter(({ block }) => block.owner === tree && block.level === 0);
const all =
  (...changes) =>
  (disk) =>
    changes.reduce((before, change) => before.then(() => change(disk)), Promise.resolve());

function swapInlineRefs(leaf, slot) {
  const refs = leaf.data(slot).subarray(24);
  refs.set([...refs.subarray(29, 58), ...refs.subarray(0, 29)]);
}

const DAMAGE = [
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

async function problemsAfter(damage, options = { data: true }) {
  const disk = sound.clone();
  await damage(disk);
  return (await check(disk, options)).problems;
}

it('a balance ends when the free-space tree omits space, as the group can never be vacant', async () => {
  const disk = sound.clone();
  await item(FREE_SPACE_TREE, 'FREE_SPACE_EXTENT', addToKey(9, -4096), (leaf, slot) => leaf.offset(slot) > 4096)(disk);
  const fs = await mountForTest(disk);
  await expect(fs.balance()).rejects.toMatchObject({ code: 'EUCLEAN' });
  await fs.unmount().catch(() => {});
});

describe('check()', () => {
  it.each(DAMAGE)('reports a problem of kind %s: %s', async (kind, message, damage) => {
    expect(await problemsAfter(damage)).toContainEqual(
      expect.objectContaining({ kind, message: expect.stringMatching(message) }),
    );
  });

  it('reports directories that lie inside themselves', async () => {
    // Swapping where two entries lead keeps every size and count.
    const entries = (name, target) =>
      ['DIR_ITEM', 'DIR_INDEX'].map((type) =>
        item(FS_TREE, type, (leaf, slot) => set64(leaf.view, leaf.dataAt(slot), inodes[target]), leadsTo(name)),
      );
    const ref = (name) => {
      const place = leavesOf(FS_TREE)
        .flatMap(({ block }) => Array.from({ length: block.count }, (_, slot) => ({ block, slot })))
        .find(({ block, slot }) => block.type(slot) === ItemType.INODE_REF && of(name)(block, slot));
      return { parent: place.block.offset(place.slot), data: place.block.data(place.slot) };
    };
    const rename = (name, { parent, data }) =>
      item(
        FS_TREE,
        'INODE_REF',
        (leaf, slot) => {
          set64(leaf.view, leaf.entryAt(slot) + 9, parent);
          leaf.data(slot).set(data);
        },
        of(name),
      );
    const problems = await problemsAfter(
      all(
        ...entries('outer', 'inner'),
        ...entries('inner', 'outer'),
        rename('outer', ref('inner')),
        rename('inner', ref('outer')),
      ),
    );
    expect(problems).toContainEqual(
      expect.objectContaining({ inode: inodes.outer, message: expect.stringMatching(/inside itself/) }),
    );
  });

  it('reports mirrors on one device, and a profile that the superblock does not declare', async () => {
    const disks = [1, 2, 3].map(() => new SimulatedDisk('64M'));
    await mkfs(disks, { nodeSize: '4K', data: 'raid1c3', metadata: 'single' });
    const { superblock, blocks } = await findBlocks(disks);
    const place = blocks.find(({ block }) => block.owner === CHUNK_TREE);
    await rewrite(disks, place, (bytes) => {
      const leaf = editable(bytes);
      const mirrored = Array.from({ length: leaf.count }, (_, slot) => leaf.data(slot)).find(
        (data) => data.length === 144,
      );
      mirrored[48] = mirrored[80];
    });
    await rewrite(disks, superblock, (bytes) => (bytes[189] &= ~8));
    const { problems } = await check(disks);
    expect(problems.filter(({ kind }) => kind === 'block-group').map(({ message }) => message)).toEqual([
      expect.stringMatching(/raid1c3 chunk .* two stripes on one device/),
      expect.stringMatching(/does not declare/),
    ]);
  });

  it('goes on past a damaged block, and draws no conclusions from what that hid', async () => {
    const [hidden] = leavesOf(FS_TREE).slice(-4);
    const problems = await problemsAfter(
      all((disk) => disk.flipBit(hidden.offset, 4096), item(DEV_TREE, 'DEV_EXTENT', remove, notFirst)),
    );
    expect(new Set(problems.map(({ kind, address, device }) => `${kind} ${address ?? device}`))).toEqual(
      new Set(['device 1', `block ${hidden.block.address}`]),
    );
  });

  it('reads file data only when asked', async () => {
    expect(await problemsAfter(DAMAGE.at(-1)[2], {})).toEqual([]);
  });

  it('reads what snapshots share once, and writes nothing', async () => {
    const disk = sound.clone();
    const fs = await mountForTest(disk);
    await fs.mkdir('/more');
    for (let i = 0; i < 1500; i++) await fs.writeFile(`/more/${i}`, noise(1000, i));
    for (let i = 0; i < 20; i++) await fs.subvolumes.snapshot('/', `/s${i}`);
    await fs.unmount();
    const counted = disk.clone();
    await assertInvariants(counted);
    expect(counted.counts.reads).toBeLessThan(1.1 * (await findBlocks([disk])).blocks.length);
    expect(counted.counts).toMatchObject({ writes: 0, flushes: 0 });
  });

  it('reports progress, and can be cancelled', async () => {
    const reports = [];
    await check(sound, { data: true, onProgress: (progress) => reports.push(progress) });
    expect(reports.at(-1).done).toBe(reports.at(-1).total);
    const slow = sound.clone({ latency: 2 });
    const controller = new AbortController();
    await expect(
      check(slow, { signal: controller.signal, onProgress: () => controller.abort() }),
    ).rejects.toBeInstanceOf(AbortError);
  });

  it('refuses what it cannot judge', async () => {
    await expect(check(new MemoryDevice('8M'))).rejects.toThrow(/not a btrfs volume/);
    await expect(check('disk.img')).rejects.toThrow(/a device needs/);
    await expect(check(sound, { Data: true })).rejects.toThrow(/did you mean 'data'/);
  });
});
