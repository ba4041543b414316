import { chmodSync, readdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { importTar, mount, OverlayDevice } from 'btrfs-ts';
import { buildImage, createImage, exportFiles, FileDevice, importFiles, openImage } from 'btrfs-ts/node';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { WindowDevice } from '../../src/device/window-device.js';
import { awkwardTree, craftTar, describeTree, sh, UUID } from '../support/archives.js';
import { btrfsCheck, describeWith, itWith, tempDir, withLinuxMount } from '../support/judges.js';
import { noise, withVolume } from '../support/volume.js';

const MiB = 1 << 20;

describeWith('getfattr', 'linux')('a host directory', () => {
  it('becomes an image in which Linux sees the same, and comes out again', async () => {
    const directory = await awkwardTree();
    const [image, tree, out] = ['disk.img', 'tree', 'out'].map((name) => join(directory, name));
    expect(await buildImage(image, tree, { compress: 'zstd' })).toEqual({ omitted: [] });
    expect(await withLinuxMount(image, 'ro', describeTree)).toEqual(await describeTree(tree));

    const fs = await openImage(image, { readOnly: true });
    const { omitted } = await exportFiles(fs, '/', out);
    await fs.unmount();
    const reported = (words) => omitted.filter(({ reason }) => reason.includes(words)).map(({ path }) => path);
    expect([reported('device node'), reported('FIFO')]).toEqual([['disk', 'null'], ['pipe']]);
    expect(reported('xattrs')).toEqual(['.', 'etc/hostname', 'holes', 'noise', 'prose', 'usr']);
    // Only the mask of its ACL made the file look writable by its group.
    chmodSync(join(tree, 'holes'), 0o644);
    // Node sets times to the microsecond.
    const comparable = async (path) =>
      (await describeTree(path, { xattrs: false }))
        .filter((line) => !/^\.\/(disk|null|pipe) /.test(line))
        .map((line) => line.replace(/(\.\d{6})\d{4}/, '$1'));
    expect(await comparable(out)).toEqual(await comparable(tree));
  });
});

describe('building', () => {
  itWith('linux')('gives the same bytes whatever the order, holes and late times of the directory', async () => {
    const build = async (top, order, sparse) => {
      await sh(
        top,
        `mkdir t; cd t; for name in ${order}; do echo $name > $name; done; ln a l
        (echo x; head -c 20000 /dev/zero) | cp --sparse=${sparse} /dev/stdin zeros; chmod 644 zeros`,
      );
      const image = join(tempDir(), 'disk.img');
      await buildImage(image, join(top, 't'), { uuid: UUID, sourceDateEpoch: 1e9, xattrs: false });
      return readFileSync(image);
    };
    // btrfs lists names in the order of their making, where ext4 has an order of its own.
    const scratch = join(tempDir(), 'scratch.img');
    await (await createImage(scratch, { size: '128M' })).unmount();
    const second = await withLinuxMount(scratch, '', (top) => build(top, 'z é c b a', 'always'));
    expect(second.equals(await build(tempDir(), 'a b c é z', 'never'))).toBe(true);
  });

  it('counts only the links inside the tree, stores their data once, and passes over the image', async () => {
    const directory = tempDir();
    writeFileSync(join(directory, 'outside'), noise(4 * MiB));
    await sh(directory, 'mkdir t; echo x > lone; ln lone t/lone; for i in {1..100}; do ln outside t/$i; done');
    const image = join(directory, 't/disk.img');
    for (const force of [false, true]) await buildImage(image, join(directory, 't'), { force, xattrs: false });
    expect(statSync(image).size).toBeLessThanOrEqual(44 * MiB);
    const fs = await openImage(image);
    expect([(await fs.stat('/lone')).nlink, (await fs.stat('/7')).nlink, (await fs.readdir('/')).length]).toEqual([
      1, 100, 101,
    ]);
    await importFiles(fs, join(directory, 't'), { xattrs: false });
    expect(await fs.readdir('/')).toHaveLength(101);
    await expect(buildImage(image, craftTar([]), { force: true })).rejects.toMatchObject({ code: 'EBUSY' });
    await fs.unmount();
  });

  it('leaves no new file after a failure, and an old one as it was', async () => {
    const directory = tempDir();
    const [image, old] = [join(directory, 'new.img'), join(directory, 'old.img')];
    const tar = craftTar([['big', Buffer.alloc(20 * MiB, 1)]]);
    writeFileSync(old, 'precious');
    await expect(buildImage(image, tar, { size: '16M' })).rejects.toMatchObject({ code: 'ENOSPC' });
    await expect(buildImage(image, join(directory, 'missing'))).rejects.toMatchObject({ code: 'ENOENT' });
    await expect(buildImage(join(directory, 'no/new.img'), tar)).rejects.toThrow(/ENOENT.*no\/new.img/);
    await expect(buildImage(image, tar, { sise: 1 })).rejects.toThrow("no option 'sise'");
    await expect(buildImage(old, tar)).rejects.toMatchObject({ code: 'EEXIST' });
    await expect(buildImage(old, tar.subarray(0, 19 * MiB), { force: true })).rejects.toThrow('cut short');
    expect([readdirSync(directory), readFileSync(old, 'utf8')]).toEqual([['old.img'], 'precious']);
  });

  itWith('btrfs-progs')('says so where there is no getfattr', async () => {
    const image = join(tempDir(), 'disk.img');
    vi.stubEnv('PATH', tempDir());
    onTestFinished(() => vi.unstubAllEnvs());
    expect((await buildImage(image, tempDir())).omitted).toEqual([
      { path: '.', reason: expect.stringContaining('install getfattr') },
    ]);
    await btrfsCheck(image);
  });
});

describe('extracting', () => {
  it('leaves out and reports the names that Windows cannot have', () =>
    withVolume({}, async (fs) => {
      const devices = ['CON', 'nul.tar.gz', 'Aux .txt', 'PRN', 'COM1', 'lpt²', 'CONOUT$'];
      const bad = [...[...'<>:"\\|?*\x01\x1f'].map((character) => `a${character}b`), 'dot.', 'space ', ...devices];
      const good = ['CONSOLE', 'COM10', 'a.con', '.hidden', 'é 😀'];
      for (const name of [...bad, ...good]) await fs.writeFile(`/${name}`, 'x');
      await fs.mkdir('/con');
      await fs.writeFile('/con/inside', 'x');
      await fs.link('/CON', '/second');
      const out = tempDir();
      const platform = vi.spyOn(process, 'platform', 'get').mockReturnValue('win32');
      const { omitted } = await exportFiles(fs, '/', out).finally(() => platform.mockRestore());
      const paths = omitted.filter(({ reason }) => reason.includes('Windows')).map(({ path }) => path);
      expect(paths.sort()).toEqual([...bad, 'con', 'con/inside', 'second'].sort());
      expect(readdirSync(out).sort()).toEqual(good.sort());
    }));

  it('writes nothing outside the destination, whatever links lie in the image or wait there', () =>
    withVolume({}, async (fs) => {
      const directory = tempDir();
      await sh(
        directory,
        'mkdir outside dest; echo safe > outside/file; ln outside/file dest/hard; ln -s ../outside/file dest/file; ln -s ../outside/new dest/new',
      );
      const before = await describeTree(join(directory, 'outside'), { xattrs: false });
      await importTar(
        fs,
        craftTar([
          ['1/dir', join(directory, 'outside'), '2'],
          ['1/up', '../outside/file', '2'],
          ['1/same', '1/up', '1'],
        ]),
      );
      await importTar(
        fs,
        craftTar(
          ['dir/file', 'dir/new', 'up', 'same', 'file', 'new', 'hard'].map((name) => [`2/${name}`, 'from the image']),
        ),
      );
      for (const tree of ['/1', '/2']) await exportFiles(fs, tree, join(directory, 'dest'));
      expect(await sh(directory, 'cat dest/dir/file outside/file; ls outside')).toBe('from the imagesafe\nfile\n');
      const withoutLinks = (lines) => lines.map((line) => line.replace(/ \d 5 $/, ''));
      expect(withoutLinks(await describeTree(join(directory, 'outside'), { xattrs: false }))).toEqual(
        withoutLinks(before),
      );
      await expect(exportFiles(fs, '/1', join(directory, 'dest'))).rejects.toMatchObject({
        path: expect.stringMatching(/dest\/dir$/),
      });
    }));

  it('reads neighbouring files at once, and gives each its mode whatever the umask', () =>
    withVolume({}, async (fs, device) => {
      const modes = [0o644, 0o644, 0o666, 0o666, 0o4755, 0o755, 0o400, 0o644];
      const files = modes.map((_, i) => [`d/${i}`, noise(i % 2 ? 100 : 5000, i)]);
      await importTar(fs, craftTar(files));
      for (const [i, mode] of modes.entries()) await fs.chmod(`/d/${i}`, mode);
      const [out, read] = [tempDir(), vi.spyOn(device, 'read')];
      await exportFiles(fs, '/', out);
      expect(read.mock.calls.map(([into]) => into.length)).toEqual([4 * 8192]);
      expect(files.map(([path]) => statSync(join(out, path)).mode & 0o7777)).toEqual(modes);
      for (const [path, bytes] of files) expect(readFileSync(join(out, path)).equals(bytes)).toBe(true);
    }));

  it('leaves no incomplete file when it is cancelled', () =>
    withVolume({}, async (fs) => {
      await importTar(
        fs,
        craftTar([
          ['a', 'whole'],
          ['big', Buffer.alloc(10 * MiB, 1)],
        ]),
      );
      const [directory, controller] = [tempDir(), new AbortController()];
      const options = { signal: controller.signal, onProgress: () => controller.abort() };
      await expect(exportFiles(fs, '/', directory, options)).rejects.toMatchObject({ name: 'AbortError' });
      expect(readdirSync(directory)).toEqual(['a']);
    }));
});

describe('image files', () => {
  const small = { size: '64M', threadPool: 0 };

  it('are neither imported nor replaced, under a new name or behind other devices', async () => {
    const directory = tempDir();
    await (await createImage(join(directory, 'old.img'), small)).unmount();
    const file = await FileDevice.open(join(directory, 'old.img'));
    onTestFinished(() => file.close());
    renameSync(file.path, join(directory, 'disk.img'));
    const fs = await mount(new OverlayDevice(new WindowDevice(file, 0, file.size)), { threadPool: 0 });
    await importFiles(fs, directory, { xattrs: false });
    expect(await fs.readdir('/')).toEqual([]);
    await fs.writeFile('/disk.img', 'a namesake');
    await expect(exportFiles(fs, '/', directory)).rejects.toMatchObject({ code: 'EBUSY' });
    expect(statSync(join(directory, 'disk.img')).size).toBe(64 * MiB);
    await fs.unmount();
  });

  it('are not wiped by force until all of them are open', async () => {
    const directory = tempDir();
    const first = join(directory, 'a.img');
    writeFileSync(first, 'precious');
    const creating = createImage([first, join(directory, 'no/b.img')], { ...small, force: true });
    await expect(creating).rejects.toMatchObject({ code: 'ENOENT' });
    expect(statSync(first).size).toBe('precious'.length);
    await (await createImage([first, join(directory, 'b.img')], { ...small, force: true })).unmount();
    expect(readFileSync(first).includes('precious')).toBe(false);
  });

  it('may be named by the text of a URL, or by bytes that are not UTF-8', async () => {
    const directory = tempDir();
    for (const path of [pathToFileURL(join(directory, 'a b')).href, join(directory, '\udcff')]) {
      await (await createImage(path, small)).unmount();
      await buildImage(path, craftTar([['f', 'built']]), { force: true, threadPool: 0 });
      const fs = await openImage(path, { readOnly: true });
      expect(await fs.readdir('/')).toEqual(['f']);
      await fs.unmount();
    }
    expect(readdirSync(directory, 'latin1').sort()).toEqual(['a b', '\xff']);
  });
});
