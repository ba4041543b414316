import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, it } from 'vitest';
import { btrfs, itWithLinux, tempPath, withLinuxMount } from '../../support/judges.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../../support/volume.js';
import { collect } from './trees.js';

let full, incremental, sentUuid;

beforeAll(() =>
  withVolume({}, async (fs) => {
    await fs.subvolumes.create('/live');
    await fs.writeFile('/live/old', noise(9000));
    await fs.subvolumes.snapshot('/live', '/first', { readOnly: true });
    await fs.copyFile('/live/old', '/live/new');
    await fs.subvolumes.snapshot('/live', '/second', { readOnly: true });
    sentUuid = (await fs.subvolumes.get('/first')).uuid;
    full = await collect(fs.send('/first'));
    incremental = await collect(fs.send('/second', { parent: '/first' }));
  }),
);

describe('a snapshot of a received subvolume', () => {
  it('serves as the parent if it is read-only', () =>
    withVolume({}, async (fs) => {
      await fs.receive(full, '/');
      await fs.subvolumes.snapshot('/first', '/copy', { readOnly: true });
      await fs.subvolumes.snapshot('/copy', '/kept', { readOnly: true });
      for (const path of ['/first', '/copy']) await fs.subvolumes.delete(path);
      expect((await fs.subvolumes.get('/kept')).receivedUuid).toBe(sentUuid);
      await fs.receive(incremental, '/');
      expect(await fs.readFile('/second/new')).toEqual(noise(9000));
    }));

  it('does not once it, or its source, has been writable', () =>
    withVolume({}, async (fs) => {
      await fs.receive(full, '/');
      await fs.subvolumes.snapshot('/first', '/writable');
      await fs.subvolumes.snapshot('/writable', '/frozen', { readOnly: true });
      await fs.subvolumes.snapshot('/first', '/thawed', { readOnly: true });
      await fs.subvolumes.setReadOnly('/thawed', false);
      await fs.subvolumes.setReadOnly('/thawed', true);
      await fs.subvolumes.delete('/first');
      expect((await fs.subvolumes.list()).filter(({ receivedUuid }) => receivedUuid)).toEqual([]);
      await expect(fs.receive(incremental, '/')).rejects.toMatchObject({ code: 'ENOENT' });
    }));

  itWithLinux('has what Linux gives its own, and serves btrfs receive', async () => {
    const { fs, device } = await newVolume();
    await fs.receive(full, '/');
    await fs.subvolumes.snapshot('/first', '/kept', { readOnly: true });
    await finish(fs, device);
    const stream = tempPath('stream');
    writeFileSync(stream, incremental);
    await withLinuxMount(device, '', async (directory) => {
      // What btrfs-progs shows as the send time is the time at which the snapshot was taken.
      const received = async (name) =>
        (await btrfs('subvolume', 'show', `${directory}/${name}`)).match(
          /(Received UUID|Send transid|Receive t\w+):.*/g,
        );
      await btrfs('subvolume', 'snapshot', '-r', `${directory}/first`, `${directory}/theirs`);
      expect(await received('kept')).toHaveLength(4);
      expect(await received('kept')).toEqual(await received('theirs'));
      await btrfs('subvolume', 'delete', `${directory}/first`, `${directory}/theirs`);
      await btrfs('receive', '-f', stream, directory);
      expect(readFileSync(`${directory}/second/new`)).toEqual(noise(9000));
    });
    await finish(await mountForTest(device), device);
  });
});
