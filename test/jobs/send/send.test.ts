import { FiemapFlag } from 'btrfs-ts';
import { describe, expect, it } from 'vitest';
import { finish, mountForTest, newVolume, noise, prose, withVolume } from '../../support/volume.js';
import { WatchedDevice } from '../../support/watched-device.js';
import { edit, snapshotHardCases } from './hard-cases.js';
import { collect, commandsOf, describeTree, expectSameSharing } from './trees.js';

const MiB = 1 << 20;
const freeze = (fs, name) => fs.subvolumes.snapshot('/live', name, { readOnly: true });

/** Runs `work` on a volume with the subvolume `/live`, and on an empty one. */
function withPair(work, source = {}, target = {}) {
  return withVolume(source, async (fs) => {
    await fs.subvolumes.create('/live');
    await withVolume(target, (other) => work(fs, other));
  });
}

async function expectCopied(fs, other, name, options) {
  await other.receive(fs.send(name, options), '/');
  expect(await describeTree(other, name)).toEqual(await describeTree(fs, name));
}

describe('send', () => {
  it.each([
    [1, ['/before', '/after']],
    [2, ['/before', '/after']],
    [2, ['/after', '/before']],
  ])('gets the hard cases right in version %i, in the order %s', (version, [parent, name]) =>
    withVolume({}, async (fs) => {
      await snapshotHardCases(fs);
      await withVolume({}, async (other) => {
        await expectCopied(fs, other, parent, { version });
        await expectCopied(fs, other, name, { version, parent });
      });
    }),
  );

  it('tells the inodes of unrelated subvolumes apart, though their numbers and generations are the same', () =>
    withPair(async (fs, other) => {
      await fs.transaction(async (tx) => {
        await tx.subvolumes.create('/second');
        await tx.symlink('one', '/live/link');
        await tx.symlink('two', '/second/link');
        await tx.mkdir('/live/x');
        await tx.writeFile('/second/x', 'was a directory');
        await tx.writeFile('/live/x/y', 'was a file');
        await tx.mkdir('/second/y');
      });
      expect((await fs.stat('/second/x')).ino).toBe((await fs.stat('/live/x')).ino);
      for (const path of ['/live', '/second']) await fs.subvolumes.setReadOnly(path, true);
      await expectCopied(fs, other, '/live');
      await expectCopied(fs, other, '/second', { parent: '/live' });
    }));

  it('takes an inode number that is used again for a new file, in a stream and in a diff', async () => {
    const { fs: first, device } = await newVolume();
    await first.subvolumes.create('/live');
    await first.writeFile('/live/old', noise(9000));
    await freeze(first, '/0');
    await first.rm('/live/old');
    await first.unmount();
    const fs = await mountForTest(device);
    await fs.writeFile('/live/new', 'new');
    await freeze(fs, '/1');
    expect((await fs.stat('/1/new')).ino).toBe((await fs.stat('/0/old')).ino);
    expect(commandsOf(await collect(fs.send('/1', { parent: '/0' }))).slice(1, 3)).toEqual(['unlink', 'mkfile']);
    expect(await fs.diff('/0', '/1').toArray()).toEqual([
      { path: '/old', change: 'removed' },
      { path: '/new', change: 'added' },
    ]);
    await finish(fs, device);
  });

  it('leaves out nested subvolumes and files without a name', () =>
    withPair(async (fs, other) => {
      await fs.subvolumes.create('/live/nested');
      await fs.writeFile('/live/kept', 'kept');
      const open = await fs.open('/live/unlinked', 'w');
      await fs.unlink('/live/unlinked');
      await fs.subvolumes.setReadOnly('/live', true);
      await other.receive(fs.send('/live'), '/');
      expect(await other.readdir('/live')).toEqual(['kept']);
      await fs.subvolumes.setReadOnly('/live', false);
      await open.close();
    }));

  it('keeps holes and preallocation in version 2, beyond 4 GiB too', () =>
    withPair(async (fs, other) => {
      const layout = async (files) =>
        (await files.fiemap('/1/file').toArray()).map(({ offset, length, flags }) => [
          offset,
          length,
          flags & FiemapFlag.UNWRITTEN,
        ]);
      await fs.writeFile('/live/file', noise(MiB));
      await freeze(fs, '/0');
      await edit(fs, '/live/file', async (file) => {
        await file.punchHole(8192, MiB - 8192);
        await file.write('far', 5 * 2 ** 30);
        await file.allocate(2 * MiB, MiB);
        await file.allocate(6 * 2 ** 30, MiB, { keepSize: true });
      });
      await freeze(fs, '/1');
      const stream = await collect(fs.send('/1', { parent: '/0', version: 2 }));
      expect(stream.length).toBeLessThan(2000);
      await other.receive([await collect(fs.send('/0')), stream], '/');
      expect(await layout(other)).toEqual(await layout(fs));
      const file = await other.open('/1/file');
      expect(String((await file.read(Buffer.alloc(3), 0, 3, 5 * 2 ** 30)).buffer)).toBe('far');
      await file.close();
    }));

  it('clones from a clone source, which the receiver must have', () =>
    withPair(async (fs, other) => {
      await fs.subvolumes.create('/library');
      await fs.writeFile('/library/book', noise(MiB + 5));
      await fs.subvolumes.setReadOnly('/library', true);
      await fs.reflink('/library/book', '/live/copy');
      await freeze(fs, '/0');
      const stream = await collect(fs.send('/0', { cloneSources: ['/library'] }));
      expect(stream.length).toBeLessThan(1000);
      await expect(other.receive(stream, '/')).rejects.toThrow(/ENOENT: the stream's clone source.*receive it first/);
      await expectCopied(fs, other, '/library');
      await expectCopied(fs, other, '/0', { cloneSources: ['/library'] });
      await expectSameSharing(other, fs, ['library', '0']);
    }));

  it.each(['zstd', 'zlib', 'lzo'])('passes %s extents through unrecoded', (compress) =>
    withPair(
      async (fs, other) => {
        await fs.writeFile('/live/large', prose(200_001));
        await fs.writeFile('/live/small', prose(3906));
        await freeze(fs, '/0');
        expect(commandsOf(await collect(fs.send('/0', { compressedData: true })))).not.toContain('write');
        await expectCopied(fs, other, '/0', { compressedData: true });
        for (const [path, position] of [
          ['/0/large', 131_072],
          ['/0/small', 0],
        ]) {
          const [ours, theirs] = [await fs.open(path), await other.open(path)];
          expect(await theirs.readEncoded(position)).toEqual({
            ...(await ours.readEncoded(position)),
            compression: compress,
          });
        }
      },
      { options: { compress } },
    ),
  );

  it('reaches a volume with larger sectors, where clones become copies and LZO is decoded', () =>
    withPair(
      async (fs, other) => {
        await fs.writeFile('/live/text', prose(50_000));
        await fs.writeFile('/live/noise', noise(50_000));
        await fs.reflink('/live/noise', '/live/text', { sourceOffset: 4096, targetOffset: 8192, length: 12_288 });
        await fs.reflink('/live/text', '/live/clone');
        await freeze(fs, '/0');
        await expectCopied(fs, other, '/0', { compressedData: true });
      },
      { options: { compress: 'lzo' } },
      { format: { sectorSize: 16_384 } },
    ));

  it('goes on beside writers and a balance that moves all that it reads', () =>
    withPair(
      async (fs, other) => {
        for (let i = 0; i < 60; i++) await fs.writeFile(`/live/${i}`, noise(i % 20 ? 3000 : 3 * MiB, i));
        await freeze(fs, '/0');
        for (let i = 0; i < 60; i += 4)
          await edit(fs, `/live/${i}`, (file) => file.write(noise(i % 20 ? 10 : 3 * MiB, -i), 0, undefined, 9000));
        await fs.reflink('/live/20', '/live/clone');
        await freeze(fs, '/1');
        let chunks = 0;
        async function* disturbed(stream) {
          for await (const chunk of stream) {
            await fs.writeFile('/live/0', noise(MiB, ++chunks));
            expect((await fs.balance()).relocated).toBeGreaterThan(0);
            yield chunk;
          }
        }
        await other.receive(disturbed(fs.send('/0')), '/');
        await other.receive(disturbed(fs.send('/1', { parent: '/0' })), '/');
        expect(chunks).toBeGreaterThan(8);
        expect(await describeTree(other, '/1')).toEqual(await describeTree(fs, '/1'));
        await expectSameSharing(other, fs, ['0', '1']);
      },
      { size: '512M', format: { nodeSize: 4096 } },
    ));

  it('reads only what is asked for, keeps its snapshots while it runs, and holds up no unmount', async () => {
    const made = await newVolume();
    await made.fs.subvolumes.create('/live');
    await freeze(made.fs, '/0');
    await made.fs.writeFile('/live/file', noise(12 * MiB));
    await freeze(made.fs, '/1');
    await made.fs.unmount();
    const device = new WatchedDevice(made.device);
    const fs = await mountForTest(device);

    const stream = fs.send('/1', { parent: '/0' });
    await fs.subvolumes.setReadOnly('/0', false);
    await fs.subvolumes.setReadOnly('/0', true);
    for await (const chunk of stream) {
      await expect(fs.subvolumes.delete('/0')).rejects.toThrow(/EPERM: a send is reading/);
      await expect(fs.subvolumes.setReadOnly('/1', false)).rejects.toThrow(/EPERM: a send is reading/);
      expect(device.bytesRead).toBeLessThan(chunk.length + MiB);
      break;
    }
    await fs.subvolumes.delete('/0');
    const paused = fs.send('/1')[Symbol.asyncIterator]();
    await paused.next();
    await finish(fs, made.device);
    await expect(paused.next()).rejects.toMatchObject({ code: 'EBADF' });
  });

  it('gives the same bytes with readahead, in a fraction of the round trips', async () => {
    const made = await newVolume({ format: { nodeSize: 4096 } });
    await made.fs.subvolumes.create('/live');
    for (const name of ['/0', '/1']) {
      for (let i = 0; i < 1200; i++) {
        await made.fs.mkdir(`/live/${i % 100}`, { recursive: true });
        if (name === '/0' || i % 3 === 0)
          await made.fs.writeFile(`/live/${i % 100}/${i}`, noise(i % 2 ? 2000 : 5000, i));
      }
      await freeze(made.fs, name);
    }
    await made.fs.unmount();
    const measure = async (readahead, options) => {
      const device = new WatchedDevice(made.device);
      const environment = { now: Date.now, fillRandom: (bytes) => crypto.getRandomValues(bytes) };
      const fs = await mountForTest(device, { readOnly: true, readahead, environment });
      // Reads finish together, once the send has nothing else to do.
      let trips = 0;
      let trip;
      device.intercept = () => (trip ??= new Promise(setImmediate).then(() => void (trips++, (trip = undefined))));
      const stream = await collect(fs.send('/1', options));
      await fs.unmount();
      return { trips, stream };
    };
    for (const options of [{}, { parent: '/0' }]) {
      const [off, on] = [await measure(false, options), await measure(true, options)];
      expect(on.stream.equals(off.stream)).toBe(true);
      expect(on.trips).toBeLessThan(off.trips / 8);
    }
  });

  it('reports progress, can be cancelled, and names what is wrong with a call', () =>
    withVolume({}, async (fs) => {
      await fs.subvolumes.create('/live');
      await fs.writeFile('/live/file', noise(5 * MiB));
      await freeze(fs, '/0');
      const progress = [];
      await collect(fs.send('/0', { onProgress: (now) => progress.push(now) }));
      expect(progress.at(0)).toEqual({ done: 1, total: 2 });
      expect(progress.at(-1)).toEqual({ done: 2, total: 2 });
      const controller = new AbortController();
      const cancelled = collect(fs.send('/0', { signal: controller.signal, onProgress: () => controller.abort() }));
      await expect(cancelled).rejects.toMatchObject({ name: 'AbortError' });

      const refusals = [
        ['/live', {}, /EPERM: the subvolume '\/live' is not read-only.*readOnly: true.*setReadOnly/],
        ['/0', { parent: '/live' }, /EPERM: the subvolume '\/live' is not read-only/],
        ['/0', { parent: '/lost' }, /ENOENT: '\/lost' does not exist/],
        ['/0/file', {}, /EINVAL: '\/0\/file' is not a subvolume/],
        ['/0', { version: 3 }, /version must be 1 or 2/],
        ['/0', { version: 1, compressedData: true }, /version must be 2 for compressedData/],
        ['/0', { compresseddata: true }, /did you mean 'compressedData'/],
      ];
      for (const [path, options, message] of refusals)
        await expect(collect(fs.send(path, options))).rejects.toThrow(message);
      await fs.subvolumes.delete('/0');
    }));

  it('fails on data that does not match its checksum', async () => {
    const { fs, device } = await newVolume();
    await fs.subvolumes.create('/live');
    await fs.writeFile('/live/file', noise(20_000));
    await freeze(fs, '/0');
    const [{ address }] = await fs.fiemap('/0/file').toArray();
    for (const { offset } of await fs.backrefs.toDevice(address)) await device.write(noise(4096, 2), offset);
    await expect(collect(fs.send('/0'))).rejects.toThrow(/EIO: .*checksum/);
    await fs.unmount();
  });
});

describe('diff', () => {
  it('lists a renamed directory but not what is in it, and takes a writable subvolume', () =>
    withVolume({}, async (fs) => {
      await fs.subvolumes.create('/live');
      await fs.mkdir('/live/old');
      for (const name of ['old/kept', 'old/edited', 'lost']) await fs.writeFile(`/live/${name}`, name);
      await freeze(fs, '/0');
      await fs.rename('/live/old', '/live/new');
      await fs.writeFile('/live/new/edited', noise(9000));
      await fs.rm('/live/lost');
      await fs.symlink('new', '/live/link');
      expect(await fs.diff('/0', '/live').toArray()).toEqual([
        { path: '/new', change: 'renamed', from: '/old' },
        { path: '/new/edited', change: 'modified' },
        { path: '/lost', change: 'removed' },
        { path: '/link', change: 'added' },
      ]);
      expect(await fs.diff('/0', '/0').toArray()).toEqual([]);
      await expect(fs.diff('/0', '/live/new').toArray()).rejects.toThrow(/EINVAL: '\/live\/new' is not a subvolume/);
    }));

  it('reads only the paths to what changed, and lets its consumer write', async () => {
    const made = await newVolume({ format: { nodeSize: 4096 } });
    await made.fs.subvolumes.create('/live');
    await freeze(made.fs, '/empty');
    for (let i = 0; i < 2500; i++) await made.fs.writeFile(`/live/${i}`, prose(1500));
    await freeze(made.fs, '/0');
    await made.fs.appendFile('/live/1234', 'more');
    await freeze(made.fs, '/1');
    await made.fs.unmount();
    const device = new WatchedDevice(made.device);
    const fs = await mountForTest(device, { environment: { now: Date.now, fillRandom: (bytes) => bytes.fill(1) } });
    device.reset();
    expect(await fs.diff('/0', '/1').toArray()).toEqual([{ path: '/1234', change: 'modified' }]);
    expect(device.bytesRead / 4096).toBeLessThan(20);
    let removed = 0;
    for await (const batch of fs.diff('/empty', '/live').batches()) {
      for (const { path } of batch) await fs.unlink(`/live${path}`).then(() => removed++);
      await fs.sync();
    }
    expect(removed).toBe(2500);
    await finish(fs, made.device);
  });
});

it('parks a name that is in the way under the temporary name that the random edits collide with', () =>
  withPair(async (fs) => {
    for (const name of ['a', 'b']) await fs.writeFile(`/live/${name}`, name);
    await freeze(fs, '/before');
    await fs.rename('/live/a', '/live/c');
    await fs.rename('/live/b', '/live/a');
    await fs.rename('/live/c', '/live/b');
    await freeze(fs, '/after');
    expect(Buffer.from(await collect(fs.send('/after', { parent: '/before' }))).includes('parked-1')).toBe(true);
  }));
