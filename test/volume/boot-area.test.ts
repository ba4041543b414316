import { MemoryDevice, mkfs } from 'btrfs-ts';
import { describe, expect, it, vi } from 'vitest';
import { ChunkType } from '../../src/format/chunk.js';
import { BlockGroups } from '../../src/space/block-groups.js';
import { ChunkAllocator } from '../../src/space/chunk-allocator.js';
import { itWithLinux, run, withLinuxMount } from '../support/judges.js';
import { chunksOf, CLEAN, SHAPES } from '../support/raid.js';
import { finish, mountForTest, noise } from '../support/volume.js';

const BOOT_AREA = 64 << 10;
/** `btrfs check` refuses a free-space tree beside a chunk at the address 0. */
const AS_OF_2017 = { count: 1, features: { freeSpaceTree: false } };

/** Devices whose first chunk of `type` lies at the start of each, as old tools made them. System starts at address 0. */
async function oldDevices(type, profile, { count = SHAPES[profile].count, size = '32M', features } = {}) {
  const devices = Array.from({ length: count }, () => new MemoryDevice(size));
  const { place } = ChunkAllocator.prototype;
  const spy = vi.spyOn(ChunkAllocator.prototype, 'place').mockImplementation(function (wanted, layout, length) {
    const chunk = place.call(this, wanted, layout, wanted === type ? 1 : length);
    const start = wanted === ChunkType.SYSTEM ? 0 : chunk.start;
    const stripes = chunk.stripes.map((stripe, index) =>
      wanted === type && (profile !== 'dup' || index === 0) ? { ...stripe, offset: 0 } : stripe,
    );
    return { ...chunk, start, end: start + chunk.end - chunk.start, stripes };
  });
  await mkfs(devices, { data: profile, metadata: profile, features });
  spy.mockRestore();
  return devices;
}

/** Gives the offsets, from now on, of all writes and discards in the boot areas. */
function watchBootAreas(devices) {
  const touched = [];
  for (const device of devices) {
    const [write, discard] = [device.write.bind(device), device.discard.bind(device)];
    const note = (offset) => offset < BOOT_AREA && touched.push(offset);
    device.write = (data, offset) => (note(offset), write(data, offset));
    device.discard = (offset, length) => (note(offset), discard(offset, length));
  }
  return touched;
}

describe('a chunk over the boot area', () => {
  it.each([
    ['SYSTEM', 'single'],
    ['SYSTEM', 'dup'],
    ['SYSTEM', 'raid5'],
    ['METADATA', 'raid1'],
    ['DATA', 'raid0'],
    ['DATA', 'raid10'],
    ['DATA', 'raid6'],
  ])('leaves it alone: %s, %s', async (type, profile) => {
    const devices = await oldDevices(ChunkType[type], profile);
    expect((await chunksOf(devices))[0].start).toBe(0);
    const touched = watchBootAreas(devices);
    for (const device of devices) await MemoryDevice.prototype.write.call(device, noise(BOOT_AREA), 0);
    const fs = await mountForTest(devices, { discard: true });
    for (let round = 0; round < 3; round++) {
      await fs.writeFile('/small', noise(8192, round));
      await fs.writeFile(`/large${round}`, noise(2 << 20, round));
      await fs.subvolumes.snapshot('/', `/snapshot${round}`);
      await fs.trim();
    }
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await fs.balance();
    await fs.trim();
    await finish(fs, devices);
    expect(touched).toEqual([]);
  });

  it('gives up the extents that another writer has put there', async () => {
    const devices = await oldDevices(ChunkType.DATA, 'single', AS_OF_2017);
    const { add } = BlockGroups.prototype;
    const careless = vi.spyOn(BlockGroups.prototype, 'add').mockImplementation(function (chunk, used) {
      const group = add.call(this, chunk, used);
      if (chunk.type === ChunkType.DATA) group.excluded.remove(chunk.start, chunk.start + BOOT_AREA);
      return group;
    });
    const touched = watchBootAreas(devices);
    const first = await mountForTest(devices);
    await first.writeFile('/file', noise(8192));
    await finish(first, devices);
    careless.mockRestore();
    expect(touched.splice(0)).toEqual([0]);

    const fs = await mountForTest(devices);
    await fs.balance({ data: {} });
    expect(await fs.readFile('/file')).toEqual(noise(8192));
    await finish(fs, devices);
    expect(touched).toEqual([]);
  });

  itWithLinux('stays a volume that Linux changes', async () => {
    const devices = await oldDevices(ChunkType.SYSTEM, 'single', { ...AS_OF_2017, size: '128M' });
    const fs = await mountForTest(devices);
    await fs.writeFile('/file', noise(20 << 20));
    await fs.subvolumes.snapshot('/', '/snapshot');
    await finish(fs, devices);
    await withLinuxMount(devices, '', (directory) => run('rm', [`${directory}/file`]), {
      allow: /inside the reserved space/,
    });
    const again = await mountForTest(devices);
    expect(await again.readdir('/')).toEqual(['snapshot']);
    await finish(again, devices);
  });
});
