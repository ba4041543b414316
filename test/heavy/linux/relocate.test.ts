import * as host from 'node:fs/promises';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { churn, MiB, newArray, profilesOf, spaceOf } from '../../support/churn.js';
import { listTree, writeAt } from '../../support/file-tree.js';
import { makeSparseFile } from '../../support/images.js';
import {
  attempt,
  btrfs,
  btrfsCheck,
  describeWithLinux,
  loadImage,
  mkfsBtrfs,
  run,
  tempImage,
  withLinuxMount,
} from '../../support/judges.js';
import { finish, mountForTest, newVolume, noise } from '../../support/volume.js';

/** Linux shows a wrong backref only when it changes or drops it. */
async function overwriteAndDelete(top) {
  await writeAt(host, `${top}/live/big`, 8192, noise(8192, 7));
  await writeAt(host, `${top}/live/nocow`, 0, noise(8192, 7));
  expect((await host.readFile(`${top}/snap2/nocow`)).equals(noise(40 * 1024))).toBe(true);
  await btrfs(
    'subvolume',
    'delete',
    '--commit-after',
    ...['live', 'snap0', 'snap1', 'snap2'].map((name) => `${top}/${name}`),
  );
  await btrfs('subvolume', 'sync', '-s', '1', top);
}

async function churnInLinux(top) {
  await btrfs('subvolume', 'create', `${top}/live`);
  for (let i = 0; i < 400; i++) await host.writeFile(`${top}/live/f${i}`, noise(9000, i));
  for (let i = 0; i < 4; i++) {
    await btrfs('subvolume', 'snapshot', `${top}/live`, `${top}/snap${i}`);
    await writeAt(host, `${top}/live/f${90 * i}`, 0, noise(4096, i));
  }
}

describeWithLinux('Linux', () => {
  it('reads, changes and deletes what was defragmented, balanced and shrunk', async () => {
    const { fs, device } = await newVolume({ format: { nodeSize: '4K' } });
    await churn(fs, { files: 200 });
    await fs.defrag('/live');
    await fs.balance();
    await fs.devices.resize(1, 'min');
    const files = await listTree(fs);
    await fs.unmount();
    await withLinuxMount(device, '', async (top) => expect(await listTree(host, top)).toEqual(files));
    await device.resize('256M');
    await withLinuxMount(device, 'commit=1', async (top) => {
      await btrfs('filesystem', 'resize', 'max', top);
      await overwriteAndDelete(top);
    });
    await btrfsCheck(device);
  });

  it('finishes a conversion that we paused', async () => {
    const { fs, devices } = await newArray(2, '512M', { data: 'single', metadata: 'dup' });
    await churn(fs);
    let pausing;
    const onProgress = () => void (pausing ??= fs.pauseBalance());
    const options = {
      data: { convert: 'raid1', usage: { max: 99 } },
      metadata: { convert: 'raid1', limit: 50 },
      onProgress,
    };
    expect((await fs.balance(options)).paused).toBe(true);
    await fs.unmount();
    await withLinuxMount(devices, 'skip_balance', async (top) => {
      const { stdout } = await attempt('btrfs', ['balance', 'status', '-v', top]);
      expect(stdout).toMatch(/paused[^]*DATA.*target=16.*usage=\.\.99[^]*METADATA.*target=16.*limit=\.\.50/);
      await btrfs('balance', 'resume', top);
    });
    const again = await mountForTest(devices);
    expect(await profilesOf(again)).toEqual({ data: 'raid1', metadata: 'raid1', system: 'raid1' });
    await finish(again, devices);
  });

  it.each(['data', 'metadata'])('finishes a conversion of mixed groups that names only %s', async (kind) => {
    const { fs, device } = await newVolume({
      format: { nodeSize: '4K', metadata: 'single', features: { mixedGroups: true } },
    });
    await fs.writeFile('/file', noise(MiB));
    let pausing;
    const onProgress = () => void (pausing ??= fs.pauseBalance());
    expect((await fs.balance({ [kind]: { convert: 'dup' }, onProgress })).paused).toBe(true);
    await fs.unmount();
    await withLinuxMount(device, 'skip_balance', (top) => btrfs('balance', 'resume', top));
    const again = await mountForTest(device);
    expect((await again.balance({ data: { convert: 'dup', soft: true }, dryRun: true })).selected).toEqual([]);
    await finish(again, device);
  });

  it('leaves images in the middle of a balance, which we clean up and finish', async () => {
    // A reflink of the image, on a btrfs of its own, is what a power cut at that moment would leave.
    const caught = new Map();
    let files;
    await withLinuxMount(await mkfsBtrfs(tempImage('2G')), '', async (outer) => {
      const [image, copy] = [join(outer, 'live.img'), join(outer, 'copy.img')];
      await mkfsBtrfs(makeSparseFile(image, '256M'), ['--nodesize', '4096']);
      await withLinuxMount(image, '', async (top) => {
        await churnInLinux(top);
        files = await listTree(host, top);
        for (let round = 0; round < 30 && caught.size < 2; round++) {
          const convert = round % 2 ? 'single' : 'dup';
          let running = true;
          const balancing = btrfs('balance', 'start', `-dconvert=${convert}`, top).finally(() => (running = false));
          for (let n = 0; running; n++) await run('cp', ['--reflink=always', image, `${copy}.${n}`]);
          await balancing;
          for (const name of (await host.readdir(outer)).filter((name) => name.startsWith('copy'))) {
            const roots = await btrfs('inspect-internal', 'dump-tree', '-t', 'root', join(outer, name));
            const refs = /key \(TREE_RELOC ROOT_ITEM[^]*? refs (\d)/.exec(roots)?.[1];
            if (refs && !caught.has(refs)) caught.set(refs, { convert, device: await loadImage(join(outer, name)) });
            await host.unlink(join(outer, name));
          }
          if (round >= 3 && caught.size > 0) break;
        }
      });
    });
    expect(caught.size).toBeGreaterThan(0);
    for (const { convert, device } of caught.values()) {
      await finish(await mountForTest(device, { skipBalance: true }), device);
      const fs = await mountForTest(device);
      await fs.resumeBalance();
      expect([(await profilesOf(fs)).data, await listTree(fs)]).toEqual([convert, files]);
      await fs.balance();
      expect(await spaceOf(fs, 'data')).toBeLessThan(10 * MiB);
      await finish(fs, device);
    }
  });
});
