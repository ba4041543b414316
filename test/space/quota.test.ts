import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { exportTar, importTar } from 'btrfs-ts';
import { contextOf } from '../../src/api/context.js';
import { Incompat } from '../../src/format/features.js';
import { ready } from '../../src/task/task.js';
import { btrfs, itWithLinux, run, withLinuxMount } from '../support/judges.js';
import { holds } from '../support/property.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';
import { scanEverything } from '../support/brute-force.js';
import { apply, deepVolume, quiesce, steps } from '../support/query-workload.js';
import { asEditor, asWriter } from '../support/tasks.js';

const MiB = 1 << 20;
const failsWith = (promise, code, message = /./) =>
  expect(promise).rejects.toMatchObject({ code, message: expect.stringMatching(message) });

async function expectRightNumbers(fs) {
  await fs.subvolumes.sync();
  const groups = await fs.quotas.list();
  const extents = [...(await scanEverything(fs)).extents.values()];
  const membersOf = (id) =>
    id.startsWith('0/') ? [Number(id.slice(2))] : groups.find((group) => group.id === id).children.flatMap(membersOf);
  const sum = (list) => list.reduce((bytes, { length }) => bytes + length, 0);
  const counted = groups.map(({ id }) => {
    const members = membersOf(id);
    const reached = extents.filter(({ roots }) => roots.some((root) => members.includes(root)));
    const alone = reached.filter(({ roots }) => roots.every((root) => members.includes(root)));
    return { id, referenced: sum(reached), exclusive: sum(alone) };
  });
  expect(groups).toMatchObject(counted);
  expect(groups.filter(({ id }) => id.startsWith('0/'))).toHaveLength((await fs.subvolumes.list()).length + 1);
  expect(await fs.quotas.status()).toEqual({ enabled: true, consistent: true });
}

async function addGroups({ quotas }) {
  await quotas.enable();
  for (const id of ['1/1', '1/2', '2/1']) await quotas.create(id);
  for (const [member, group] of [
    ['/s0', '1/1'],
    ['1/1', '2/1'],
    ['1/2', '2/1'],
  ])
    await quotas.assign(member, group);
}

const MEMBERSHIPS = [['1/1'], ['1/1'], [], ['1/2'], ['1/1', '1/2']];
const withGroups = (script) =>
  script.map((step) => ({ ...step, quotaGroups: MEMBERSHIPS[step.in % MEMBERSHIPS.length] }));

describe('quota groups', () => {
  it('equal a recount after random operations, also when one commit takes in several snapshots', async () => {
    const property = fc.asyncProperty(steps, steps, async (first, second) => {
      const volume = await deepVolume();
      const { fs } = volume;
      await addGroups(fs);
      for (const step of withGroups(first)) await apply(volume, step);
      if (first.length % 2 === 0) await fs.balance();
      await expectRightNumbers(fs);
      await fs.transaction(async (tx) => {
        volume.fs = tx;
        for (const step of withGroups(second)) if (step.kind !== 'sync') await apply(volume, step);
        // Deleted trees then go in the same commit.
        if (second.length % 2 === 0) await quiesce(tx);
      });
      await expectRightNumbers(fs);
      await finish(fs, volume.device);
    });
    await holds(property, 5, { endOnFailure: true });
  });

  it('stay right through a rescan beside a writer, a rollback and a change of members', async () => {
    const volume = await deepVolume();
    const { fs } = volume;
    await addGroups(fs);
    const script = withGroups(fc.sample(steps, { seed: 3, numRuns: 2 }).flat());
    const writing = (async () => {
      for (const step of script) await apply(volume, step);
    })();
    await Promise.all([fs.quotas.rescan(), writing]);
    await expectRightNumbers(fs);
    const tx = await fs.begin();
    await tx.subvolumes.snapshot(volume.subvolumes[0], '/undone', { quotaGroups: ['1/2'] });
    await tx.rollback();
    await fs.subvolumes.snapshot(volume.subvolumes[0], '/joined');
    await fs.quotas.assign('/joined', '1/2');
    await expectRightNumbers(fs);
    await fs.quotas.unassign('1/2', '2/1');
    await expectRightNumbers(fs);
    await finish(fs, volume.device);
  });

  it('stay right when a deletion spans commits, and an unmount finishes it', async () => {
    const { fs, device } = await deepVolume();
    await addGroups(fs);
    for (let i = 0; i < 900; i++) await fs.writeFile(`/s0/more-${i}`, noise(i % 3 ? 2000 : 3000));
    await fs.subvolumes.snapshot('/s0', '/heir', { quotaGroups: ['1/2'] });
    for (let i = 0; i < 300; i += 40) await fs.chmod(`/s0/more-${i}`, 0o600);
    const { cleaner } = contextOf(fs).mount;
    await Promise.all([fs.subvolumes.delete('/s0'), asWriter(fs, () => ready(cleaner.stop()))]);
    for (let i = 0; i < 2; i++) {
      await asWriter(fs, (writer) => cleaner.step(writer));
      await fs.writeFile(`/heir/more-${i * 400}`, noise(5000));
      await fs.sync();
    }
    expect(await fs.quotas.list()).toContainEqual(expect.objectContaining({ id: '0/256' }));
    await finish(fs, device);
    const again = await mountForTest(device);
    await expectRightNumbers(again);
    await finish(again, device);
  });

  it('let a snapshot read no more blocks for many files than for few', async () => {
    const readsFor = async (files) => {
      const { fs, device } = await newVolume({ format: { nodeSize: 4096 } });
      for (let i = 0; i < files; i++) await fs.writeFile(`/${i}`, noise(1500));
      await fs.quotas.enable();
      await fs.unmount();
      const again = await mountForTest(device);
      await again.subvolumes.snapshot('/', '/copy');
      const { reads } = contextOf(again).mount.store;
      await finish(again, device);
      return reads;
    };
    expect(await readsFor(3000)).toBeLessThan((await readsFor(300)) + 100);
  });

  it('refuse what would pass a limit, and change nothing', () =>
    withVolume({}, async (fs) => {
      await fs.quotas.enable();
      await fs.quotas.create('1/7');
      const { id } = await fs.subvolumes.create('/a', { quotaGroups: ['1/7'] });
      await fs.subvolumes.create('/b', { quotaGroups: ['1/7'] });
      await fs.quotas.limit('/a', { referenced: '2M' });
      await fs.quotas.limit('1/7', { exclusive: '3M' });
      await fs.writeFile('/a/first', noise(1.5 * MiB));
      await failsWith(fs.writeFile('/a/second', noise(MiB)), 'EDQUOT', `group 0/${id} .* limit of 2 MiB`);
      await failsWith(fs.appendFile('/a/first', noise(MiB)), 'EDQUOT');
      await failsWith(
        fs.transaction((tx) => tx.writeFile('/a/second', noise(MiB))),
        'EDQUOT',
      );
      const file = await fs.open('/a/first', 'r+');
      await failsWith(file.allocate(2 * MiB, MiB), 'EDQUOT');
      await file.close();
      await failsWith(fs.writeFile('/b/big', noise(2 * MiB)), 'EDQUOT', /group 1\/7 .* exclusive/);
      expect(await fs.readdir('/a')).toEqual(['first']);
      expect(noise(1.5 * MiB).equals(await fs.readFile('/a/first'))).toBe(true);

      await fs.writeFile('/a/first', noise(1.75 * MiB, 2));
      await fs.unlink('/a/first');
      await fs.writeFile('/a/second', noise(1.5 * MiB));
      const copy = await fs.subvolumes.snapshot('/a', '/copy');
      expect(await fs.quotas.list()).toContainEqual(
        expect.objectContaining({ id: `0/${copy.id}`, maxReferenced: 2 * MiB }),
      );
      await failsWith(fs.writeFile('/copy/third', noise(MiB)), 'EDQUOT');
      await fs.quotas.limit('/copy', { referenced: null });
      await fs.writeFile('/copy/third', noise(MiB));
      await expectRightNumbers(fs);
    }));

  it('refuse a reflink for the extents that are new to a group, and for no others', () =>
    withVolume({}, async (fs) => {
      await fs.quotas.enable();
      await fs.subvolumes.create('/a');
      await fs.writeFile('/a/own', noise(MiB));
      await fs.writeFile('/a/empty', '');
      await fs.subvolumes.snapshot('/a', '/old');
      await fs.writeFile('/big', noise(MiB, 2));
      await fs.writeFile('/small', noise(MiB / 4, 3));
      await fs.quotas.limit('/a', { referenced: 1.5 * MiB, exclusive: MiB });
      await failsWith(fs.copyFile('/big', '/a/big'), 'EDQUOT', /referenced/);
      // A reference to one sector holds the whole extent.
      await failsWith(fs.reflink('/big', '/a/empty', { sourceOffset: 0, targetOffset: 0, length: 4096 }), 'EDQUOT');
      await fs.copyFile('/old/own', '/a/restored');
      await fs.copyFile('/small', '/a/small');
      await failsWith(fs.writeFile('/a/more', noise(MiB / 4)), 'EDQUOT');
      await expectRightNumbers(fs);
    }));

  it('stop many small files at the limit, in a transaction too', () =>
    withVolume({}, async (fs) => {
      await fs.quotas.enable();
      const fill = async (files, home) => {
        for (let i = 0; i < 2000; i++) await files.writeFile(`${home}/${i}`, noise(i % 2 ? 1000 : 5000));
      };
      for (const home of ['/a', '/b']) {
        await fs.subvolumes.create(home);
        await fs.quotas.limit(home, { referenced: MiB });
      }
      await failsWith(fill(fs, '/a'), 'EDQUOT');
      await fs.transaction((tx) => failsWith(fill(tx, '/b'), 'EDQUOT'));
      for (const { referenced } of (await fs.quotas.list()).slice(1)) {
        expect(referenced).toBeGreaterThan(0.95 * MiB);
        expect(referenced).toBeLessThanOrEqual(MiB);
      }
    }));

  it('hold an import to its limit, and count a received snapshot', () =>
    withVolume({}, async (fs) => {
      await fs.quotas.enable();
      for (const home of ['/source', '/limited']) await fs.subvolumes.create(home);
      for (let i = 0; i < 3; i++) await fs.writeFile(`/source/${i}`, noise(MiB, i));
      const tar = [];
      for await (const piece of exportTar(fs, '/source')) tar.push(piece);
      await fs.quotas.limit('/limited', { referenced: '2M' });
      await failsWith(importTar(fs, Buffer.concat(tar), { to: '/limited' }), 'EDQUOT');
      expect(await fs.readdir('/limited')).toEqual([]);
      await fs.quotas.limit('/limited', { referenced: '4M' });
      await importTar(fs, Buffer.concat(tar), { to: '/limited' });
      await fs.subvolumes.snapshot('/source', '/sent', { readOnly: true });
      await fs.receive(fs.send('/sent'), '/limited');
      await expectRightNumbers(fs);
    }));

  it('refuse wrong calls, and go without a trace', () =>
    withVolume({}, async (fs) => {
      const { quotas } = fs;
      await failsWith(quotas.list(), 'ENOTCONN', /not enabled/);
      await failsWith(fs.subvolumes.create('/a', { quotaGroups: ['1/1'] }), 'ENOTCONN');
      await quotas.enable();
      await quotas.enable();
      await quotas.create('65535/281474976710655');
      await quotas.assign('/', '65535/281474976710655');
      expect((await quotas.list())[0]).toMatchObject({ id: '0/5', parents: ['65535/281474976710655'] });
      await failsWith(quotas.destroy('65535/281474976710655'), 'EBUSY');
      await failsWith(quotas.destroy('0/5'), 'EBUSY');
      await failsWith(quotas.create('0/5'), 'EEXIST');
      for (const id of ['1', '65536/1', '0/0', 'a/b', 5]) await failsWith(quotas.create(id), 'EINVAL');
      await failsWith(quotas.assign('65535/281474976710655', '0/5'), 'EINVAL', /higher level/);
      await failsWith(quotas.limit('1/9', { referenced: 1 }), 'ENOENT');
      await failsWith(quotas.limit('/', {}), 'EINVAL');
      await failsWith(fs.subvolumes.snapshot('/', '/a', { quotaGroups: ['1/9'] }), 'ENOENT');
      expect(await fs.readdir('/')).toEqual([]);
      const cancel = new AbortController();
      await failsWith(quotas.rescan({ signal: cancel.signal, onProgress: () => cancel.abort() }), 'ABORT_ERR');
      expect(await quotas.status()).toEqual({ enabled: true, consistent: false });
      for (let i = 0; i < 300; i++) await quotas.create(`1/${i}`);
      await quotas.disable();
      expect(await quotas.status()).toMatchObject({ enabled: false });
    }));

  it('open a volume with simple quotas only read-only, and say why', async () => {
    const { fs, device } = await newVolume();
    await asEditor(fs, ({ running }) => ready(running.useFeature(Incompat.SIMPLE_QUOTA)));
    await fs.unmount();
    await failsWith(mountForTest(device), 'ENOTSUP', /simple quotas.*readOnly/);
    await (await mountForTest(device, { readOnly: true })).unmount();
  });

  itWithLinux('are taken over by Linux, and taken back', async () => {
    const volume = await deepVolume();
    await addGroups(volume.fs);
    await volume.fs.subvolumes.snapshot('/s0', '/ours', { quotaGroups: ['1/1'] });
    await volume.fs.quotas.limit('/ours', { exclusive: '1M' });
    const groups = await volume.fs.quotas.list();
    await volume.fs.unmount();
    await withLinuxMount(volume.device, '', async (directory) => {
      const rows = (await btrfs('qgroup', 'show', '--raw', directory)).trim().split('\n').slice(2);
      expect(rows.map((row) => row.split(/ +/).slice(0, 3).join())).toEqual(
        groups.map(({ id, referenced, exclusive }) => [id, referenced, exclusive].join()),
      );
      await expect(run('fallocate', ['-l', '2M', `${directory}/ours/big`])).rejects.toThrow(/quota exceeded/);
      await btrfs('subvolume', 'snapshot', '-i', '1/1', `${directory}/s0`, `${directory}/theirs`);
      await btrfs('qgroup', 'limit', '5M', `${directory}/theirs`);
      await run('rm', [`${directory}/s0/wide`]);
      await btrfs('quota', 'rescan', '-w', directory);
    });
    const fs = await mountForTest(volume.device);
    await failsWith(fs.writeFile('/theirs/big', noise(4 * MiB)), 'EDQUOT');
    await fs.subvolumes.delete('/ours');
    await expectRightNumbers(fs);
    await finish(fs, volume.device);
  });
});
