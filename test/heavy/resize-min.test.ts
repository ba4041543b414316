import { mkdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { buildImage, createImage, openImage } from 'btrfs-ts/node';
import { expect, it } from 'vitest';
import { btrfsCheck, describeWith, mkfsBtrfs, run, tempDir, tempImage, withLinuxMount } from '../support/judges.js';
import { noise } from '../support/volume.js';

const MiB = 1 << 20;

function sourceDirectory(megabytes) {
  const directory = tempDir();
  mkdirSync(`${directory}/many`);
  for (let i = 0; i < 300; i++) writeFileSync(`${directory}/many/${i}`, noise(20 * i, i));
  writeFileSync(`${directory}/file`, noise(megabytes * MiB));
  return directory;
}

const fromDirectory =
  (megabytes, ...args) =>
  (image) =>
    mkfsBtrfs(image, ['--rootdir', sourceDirectory(megabytes), ...args]);

const ours = (megabytes, options) => async (image) => {
  const fs = await createImage(image, { ...options, force: true, threadPool: 0 });
  await fs.writeFile('/file', noise(megabytes * MiB));
  await fs.unmount();
};

async function built(image) {
  rmSync(image);
  await buildImage(image, sourceDirectory(20));
}

async function converted(image) {
  await run('mkfs.ext4', ['-q', '-b', '4096', '-d', sourceDirectory(20), image]);
  await run('btrfs-convert', [image]);
}

describeWith(
  'linux',
  'mkfs.ext4',
  'btrfs-convert',
)('after resize min, Linux changes', () => {
  it.each([
    ['mkfs.btrfs --rootdir', fromDirectory(20)],
    ['the same with much data', fromDirectory(200)],
    ['the same with --shrink', fromDirectory(20, '--shrink')],
    ['the same with single metadata', fromDirectory(1, '-m', 'single')],
    ['the same with mixed groups', fromDirectory(20, '--mixed')],
    ['the same with 64 KiB nodes', fromDirectory(20, '-n', '65536')],
    ['btrfs-convert', converted],
    ['our build', built],
    ['our empty volume', ours(0)],
    ['ours with much data', ours(200)],
    ['ours with 4 KiB nodes', ours(8, { nodeSize: 4096 })],
    ['ours with 32 KiB nodes', ours(8, { nodeSize: 32_768 })],
    ['ours with dup data', ours(8, { data: 'dup' })],
    ['ours with mixed groups', ours(8, { features: { mixedGroups: true } })],
  ])('%s', async (_, make) => {
    const image = tempImage('768M');
    await make(image);
    // A second time must not take away what the first has left.
    for (let round = 0; round < 2; round++) {
      const fs = await openImage(image, { threadPool: 0 });
      await fs.devices.resize(1, 'min');
      await fs.unmount();
      expect(statSync(image).size).toBeLessThan(300 * MiB);
      const script = `head -c 65536 /dev/urandom > data${round}; sync -f .; touch new; mv file moved; mv moved file; rm new`;
      await withLinuxMount(image, '', (cwd) => run('sh', ['-ec', script], { cwd }));
    }
    await btrfsCheck(image);
  });

  it.each(['raid1', 'raid5'])('three devices with %s', async (profile) => {
    const images = [tempImage(), tempImage(), tempImage()];
    const fs = await createImage(images, { data: profile, metadata: profile, force: true, threadPool: 0 });
    await fs.writeFile('/file', noise(20 * MiB));
    for (const id of [1, 2, 3]) await fs.devices.resize(id, 'min');
    await fs.unmount();
    await withLinuxMount(images, '', (cwd) => run('sh', ['-ec', 'touch new; mv file moved'], { cwd }));
    await btrfsCheck(images);
  });
});
