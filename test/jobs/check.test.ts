// A damaged image for each class of problem.
import { AbortError, check, MemoryDevice, mkfs } from 'btrfs-ts';
import { ItemType, ObjectId } from 'btrfs-ts/internals';
import { assertInvariants, SimulatedDisk } from 'btrfs-ts/testing';
import { beforeAll, describe, expect, it } from 'vitest';
import { set64 } from '../../src/base/bytes.js';
import { editable, findBlocks, rewrite } from '../support/damage.js';
import {
  addToKey,
  all,
  DAMAGE,
  inodes,
  item,
  leadsTo,
  leavesOf,
  makeSoundVolume,
  notFirst,
  of,
  READABLE_DAMAGE,
  remove,
  sound,
} from '../support/planted-damage.js';
import { CRASHED_VOLUMES } from '../support/crashed-volumes.js';
import { finish, mountForTest, noise } from '../support/volume.js';

const { FS_TREE, CHUNK_TREE, DEV_TREE, FREE_SPACE_TREE } = ObjectId;

beforeAll(makeSoundVolume);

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
  it.each([...DAMAGE, ...READABLE_DAMAGE])('reports a problem of kind %s: %s', async (kind, message, damage) => {
    expect(await problemsAfter(damage)).toContainEqual(
      expect.objectContaining({ kind, message: expect.stringMatching(message) }),
    );
  });

  it('leaves a volume readable whose damage only the judges refuse', async () => {
    const disk = sound.clone();
    for (const [, message, damage] of READABLE_DAMAGE) if (/transid|symlink/.test(message.source)) await damage(disk);
    const fs = await mountForTest(disk, { readOnly: true });
    expect([await fs.readlink('/link'), (await fs.readFile('/small')).length]).toEqual(['t'.repeat(32), 8192]);
    await fs.unmount();
  });

  it.each(CRASHED_VOLUMES)('judges %s', async (_, make, message) => {
    const disk = await make();
    const messages = (await check(disk, { data: true })).problems.map((problem) => problem.message);
    if (message) return expect(messages).toContainEqual(expect.stringMatching(message));
    expect(messages).toEqual([]);
    await finish(await mountForTest(disk), disk);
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
