import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { mkfs } from 'btrfs-ts';
import { SimulatedDisk } from 'btrfs-ts/testing';
import { withFile } from '../support/file-tree.js';
import { codeOf } from '../support/outcomes.js';
import { seed } from '../support/property.js';
import { finish, mountForTest, noise, withVolume } from '../support/volume.js';
import { BASIC_CALLS, BTRFS_CALLS, NODE_CALLS, Picker } from './differential/calls.js';
import { Subject } from './differential/subject.js';

const MiB = 2 ** 20;
const treeOf = (fs) => new Subject(fs, '').tree();

async function onDisk(options, work) {
  const disk = new SimulatedDisk('512M');
  await mkfs(disk);
  const fs = await mountForTest(disk, options);
  const afterCrash = async (look) => {
    const copy = disk.afterPowerCut({ keep: 'all' });
    const recovered = await mountForTest(copy);
    const seen = await look(recovered);
    await finish(recovered, copy);
    return seen;
  };
  await work(fs, afterCrash);
  await finish(fs, disk);
}

describe('a transaction', () => {
  it('shows its changes inside at once, and outside at its commit, which is durable', () =>
    onDisk({}, async (fs, afterCrash) => {
      await fs.writeFile('/a', 'old');
      const outside = await fs.open('/a');
      const result = await fs.transaction(async (tx) => {
        await tx.writeFile('/a', 'newer');
        await tx.subvolumes.snapshot('/', '/snapshot');
        expect(await tx.readFile('/snapshot/a', 'utf8')).toBe('newer');
        expect(await fs.readFile('/a', 'utf8')).toBe('old');
        expect((await outside.stat()).size).toBe(3);
        expect([await fs.readdir('/'), await fs.subvolumes.list()]).toEqual([['a'], []]);
        return 42;
      });
      expect([result, await outside.readFile('utf8')]).toEqual([42, 'newer']);
      expect(await afterCrash((recovered) => recovered.readFile('/snapshot/a', 'utf8'))).toBe('newer');
    }));

  it.each([
    [
      'a throw',
      (fs, work) =>
        expect(fs.transaction((tx) => work(tx).then(() => Promise.reject(new Error('mine'))))).rejects.toThrow('mine'),
    ],
    ['rollback', (fs, work) => fs.begin().then((tx) => work(tx).then(() => tx.rollback()))],
    ['disposal', (fs, work) => fs.begin().then((tx) => work(tx).then(() => tx[Symbol.asyncDispose]()))],
  ])('is undone by %s, which keeps what was written before', (name, undo) =>
    withVolume({ options: { dirtySize: '1M' } }, async (fs) => {
      const pick = new Picker(seed + name.length);
      const churn = async (files) => {
        const subject = new Subject(files, '', ['code']);
        for (let count = 0; count < 120; count++) {
          if (count % 20 === 0) pick.learn(await subject.tree());
          await subject.outcome(pick.call({ ...BASIC_CALLS, ...NODE_CALLS, ...BTRFS_CALLS }).run);
        }
      };
      await fs.subvolumes.create('/doomed');
      await churn(fs);
      const before = [await treeOf(fs), await fs.subvolumes.list()];
      await undo(fs, async (tx) => {
        await codeOf(tx.subvolumes.delete('/doomed'));
        await codeOf(tx.subvolumes.snapshot('/', '/snapshot'));
        await churn(tx);
        expect(await treeOf(tx)).not.toEqual(before[0]);
        expect(await treeOf(fs)).toEqual(before[0]);
      });
      expect([await treeOf(fs), await fs.subvolumes.list()]).toEqual(before);
      await churn(fs);
    }),
  );

  it('may be larger than memory, and nothing makes a part of it durable', () =>
    onDisk({ dirtySize: '1M', cacheSize: '128K', commitInterval: 0.01 }, async (fs, afterCrash) => {
      await fs.writeFile('/before', 'kept');
      const data = noise(MiB);
      await fs.transaction(async (tx) => {
        for (let i = 0; i < 16; i++) await tx.writeFile(`/large${i}`, data, { flush: true });
        for (let i = 0; i < 600; i++) await tx.writeFile(`/small${i}`, data.subarray(0, 2000));
        await tx.subvolumes.snapshot('/', '/snapshot');
        await fs.sync();
        await sleep(30);
        expect(await afterCrash((recovered) => recovered.readdir('/'))).toEqual(['before']);
      });
      expect(await afterCrash((recovered) => recovered.readdir('/snapshot'))).toHaveLength(617);
      expect(data.equals(await fs.readFile('/large0'))).toBe(true);
    }));

  it('goes on after a refused call, even for lack of space', () =>
    withVolume({ size: '64M' }, async (fs) => {
      await fs.transaction(async (tx) => {
        await tx.writeFile('/a', 'a');
        expect(await codeOf(tx.mkdir('/a'))).toBe('EEXIST');
        expect(await codeOf(tx.writeFile('/a', Buffer.alloc(70 * MiB)))).toBe('ENOSPC');
        expect(await fs.readdir('/')).toEqual([]);
      });
      expect(await fs.readFile('/a', 'utf8')).toBe('a');
    }));

  it('makes other writers and transactions wait, in order', () =>
    withVolume({}, async (fs) => {
      const tx = await fs.begin();
      const waiting = [fs.appendFile('/log', 'b'), fs.transaction((next) => next.appendFile('/log', 'c'))];
      await sleep(10);
      await tx.appendFile('/log', 'a');
      await Promise.all([tx.commit(), ...waiting]);
      expect(await fs.readFile('/log', 'utf8')).toBe('abc');
    }));

  it('takes in the calls that were made before its commit, awaited or not', () =>
    withVolume({}, async (fs) => {
      const tx = await fs.begin();
      const handle = await tx.open('/log', 'w');
      const calls = [tx.writeFile('/a', 'a'), handle.write('x'), handle.write('y'), tx.readdir('/'), tx.commit()];
      expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => 'ok'));
      expect([await fs.readFile('/a', 'utf8'), await fs.readFile('/log', 'utf8')]).toEqual(['a', 'xy']);
    }));

  it('explains a write through the file system from inside, and does not hang', () =>
    withVolume({ options: { busyTimeout: 20 } }, async (fs) => {
      const refusal = { code: 'EBUSY', message: expect.stringContaining('through its own object') };
      for (const write of [
        () => fs.writeFile('/a', ''),
        () => fs.begin(),
        () => fs.unmount(),
        () => fs.remount({ readOnly: true }),
      ]) {
        await expect(fs.transaction(write)).rejects.toMatchObject(refusal);
      }
      expect(await fs.readdir('/')).toEqual([]);
    }));

  it('lets a writer outside wait for as long as it keeps writing', () =>
    withVolume({ options: { busyTimeout: 100 } }, async (fs) => {
      const tx = await fs.begin();
      const waiting = fs.writeFile('/outside', '');
      for (let i = 0; i < 30; i++) await sleep(10).then(() => tx.writeFile('/inside', ''));
      await Promise.all([tx.commit(), waiting]);
      expect(await fs.readdir('/')).toEqual(['inside', 'outside']);
    }));

  it('refuses to wait for subvolume cleaning', () =>
    withVolume({ options: { busyTimeout: 20 } }, async (fs) => {
      await fs.subvolumes.create('/s');
      await fs.transaction(async (tx) => {
        await tx.subvolumes.delete('/s');
        expect(await codeOf(tx.subvolumes.sync())).toBe('EBUSY');
      });
      await fs.subvolumes.sync();
    }));

  it.each(['commit', 'rollback'])('refuses every call after its %s, as do its files', (end) =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/a', 'a');
      const tx = await fs.begin();
      const [handle, directory] = [await tx.open('/a', 'r+'), await tx.opendir('/')];
      await tx[end]();
      const calls = [
        ...['readFile', 'stat', 'statfs', 'open', 'unlink', 'rm', 'mkdtemp', 'listxattr'].map((name) => tx[name]('/a')),
        ...[
          tx.writeFile('/b', ''),
          tx.cp('/a', '/b'),
          tx.watch('/').next(),
          tx.subvolumes.list(),
          tx.subvolumes.sync(),
        ],
        ...[
          tx.commit(),
          tx.rollback(),
          handle.read(),
          handle.write('x'),
          handle.stat(),
          handle.sync(),
          directory.read(),
        ],
      ];
      expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => 'EBADF'));
      await Promise.all([handle.close(), directory.close(), tx[Symbol.asyncDispose]()]);
    }),
  );

  it('never overwrites a nodatacow file in place', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/a', '');
      await fs.setFlags('/a', { nodatacow: true });
      await fs.writeFile('/a', noise(65_536));
      const tx = await fs.begin();
      await tx.writeFile('/a', noise(65_536, 2), { flag: 'r+', flush: true });
      await tx.rollback();
      expect(await fs.readFile('/a')).toEqual(noise(65_536));
    }));

  it('leaves preallocated space reading as zeros after a rollback', () =>
    withVolume({}, async (fs) => {
      await withFile(fs, '/a', 'w', (handle) => handle.allocate(0, 16_384));
      const tx = await fs.begin();
      await tx.writeFile('/a', noise(16_384), { flag: 'r+', flush: true });
      await tx.rollback();
      await withFile(fs, '/a', 'r+', (handle) => handle.write('x', 5000));
      expect(await fs.readFile('/a')).toEqual(Buffer.alloc(16_384).fill('x', 5000, 5001));
    }));

  it.each(['before', 'after'])('keeps a file alive that was opened outside, %s it was deleted inside', (when) =>
    withVolume({ size: '64M' }, async (fs) => {
      await fs.writeFile('/a', noise(MiB));
      const tx = await fs.begin();
      if (when === 'after') await tx.unlink('/a');
      const handle = await fs.open('/a');
      if (when === 'before') await tx.unlink('/a');
      await tx.writeFile('/a', 'new');
      await tx.commit();
      await fs.writeFile('/filler', Buffer.alloc((await fs.statfs('/')).bavail * 4096 - 2 * MiB), { flush: true });
      expect(noise(MiB).equals(await handle.readFile())).toBe(true);
      await handle.close();
    }),
  );

  it('lets a file that was unlinked before it be closed inside it', () =>
    withVolume({}, async (fs) => {
      const handle = await fs.open('/a', 'w');
      await fs.unlink('/a');
      const transaction = fs.transaction(() => closing);
      const closing = handle.close();
      expect(await codeOf(transaction)).toBe('ok');
    }));
});
