import { MemoryDevice, exportTar, importTar } from 'btrfs-ts';
import { mkfsSync, mountSync, toNodeFs } from 'btrfs-ts/fs';
import { withTrees } from 'btrfs-ts/internals';
import { checkInvariants } from 'btrfs-ts/testing';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { holds } from '../support/property.js';
import { noise, withVolume } from '../support/volume.js';

const codeOf = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  );

async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

async function tarOf(files, path) {
  const chunks = [];
  for await (const chunk of exportTar(files, path)) chunks.push(Buffer.from(chunk));
  return Buffer.concat(chunks);
}

/** Starts to watch. The result ends the watch, and gives the names that it saw. */
async function watching(files, path, options = {}) {
  const stop = new AbortController();
  const names = [];
  const loop = (async () => {
    for await (const { filename } of files.watch(path, { ...options, signal: stop.signal })) names.push(filename);
  })().catch(({ code }) => expect(code).toBe('ABORT_ERR'));
  await new Promise(setImmediate);
  return async () => {
    await new Promise(setImmediate);
    stop.abort();
    await loop;
    return names;
  };
}

/** Runs `work(fs, view)` with a view of `/a`, which has a neighbour `/b`. */
const withView = (work) =>
  withVolume({}, async (fs) => {
    await fs.mkdir('/a/d', { recursive: true });
    await fs.mkdir('/b');
    await fs.writeFile('/b/f', 'theirs');
    await work(fs, await fs.at('/a'));
  });

describe('a view', () => {
  it('keeps dots and symlinks inside', () =>
    withView(async (fs, view) => {
      await view.symlink('../b', '/l');
      expect(await codeOf(view.writeFile('/l/f', 'x'))).toBe('ENOENT');
      await view.mkdir('../../b');
      await view.writeFile('/l/f', 'x');
      expect(await view.realpath('d/../../l/f')).toBe('/b/f');
      expect([await fs.readFile('/b/f', 'utf8'), await fs.readFile('/a/b/f', 'utf8')]).toEqual(['theirs', 'x']);
      expect(await codeOf(view.rm('/..', { recursive: true }))).toBe('EBUSY');
      expect(await codeOf(fs.at('/b/f'))).toBe('ENOTDIR');
      expect(await codeOf(fs.at('/a', { user: 1 }))).toBe('EINVAL');
    }));

  it('follows its directory, and is never another one', () =>
    withView(async (fs, view) => {
      const inner = await view.at('/d');
      await fs.rename('/a', '/b/moved');
      await inner.writeFile('/f', 'x');
      await fs.rename('/b/moved/d', '/d');
      expect(await codeOf(inner.readFile('/f'))).toBe('ESTALE');
      await fs.rename('/d', '/b/moved/back');
      expect(await inner.readFile('/f', 'utf8')).toBe('x');
      await fs.rm('/b/moved', { recursive: true });
      await fs.mkdir('/b/moved');
      expect(await codeOf(view.readdir('/'))).toBe('ESTALE');
    }));

  it('is not fooled by numbers that are used again', () =>
    withVolume({}, async (fs) => {
      const forgetNumbers = async () => {
        await fs.remount({ readOnly: true });
        await fs.remount({ readOnly: false });
      };
      await fs.mkdir('/d');
      const { id } = await fs.subvolumes.snapshot('/', '/s');
      const { ino } = await fs.stat('/d');
      const views = [await fs.at('/s/d'), await fs.at('/d')];
      await fs.subvolumes.delete('/s');
      await fs.subvolumes.sync();
      await forgetNumbers();
      expect((await fs.subvolumes.snapshot('/', '/s')).id).toBe(id);
      await fs.rmdir('/d');
      await forgetNumbers();
      await fs.mkdir('/d');
      expect((await fs.stat('/d')).ino).toBe(ino);
      for (const view of views) expect(await codeOf(view.stat('/'))).toBe('ESTALE');
    }));

  it('can only give up rights when it is nested', () =>
    withView(async (fs) => {
      const user = await fs.at('/', { uid: 7, gid: 8, groups: [9], readOnly: true });
      for (const options of [{ uid: 0 }, { uid: 6 }, { gid: 0 }, { groups: [9, 10] }, { readOnly: false }]) {
        expect(await codeOf(user.at('/a', options))).toBe('EPERM');
      }
      expect(await codeOf((await user.at('/a')).mkdir('/x'))).toBe('EROFS');
      await fs.chown('/b/f', 0, 9);
      await fs.chmod('/b/f', 0o604);
      expect(await codeOf((await user.at('/b', { groups: [] })).readFile('/f'))).toBe('EACCES');
      const deep = await user.at('/a/d');
      await deep.readdir('/');
      await fs.chmod('/a', 0o700);
      expect(await codeOf(deep.readdir('/'))).toBe('EACCES');
    }));

  it('reads, syncs and measures when it is read-only', () =>
    withView(async (fs) => {
      const view = await fs.at('/b', { readOnly: true });
      const file = await view.open('/f');
      await file.sync();
      const changes = [file.chmod(0), view.open('/f', 'r+'), view.access('/f', 2), view.subvolumes.create('/s')];
      expect(await Promise.all(changes.map(codeOf))).toEqual(Array(4).fill('EROFS'));
      await fs.writeFile('/big', noise(1 << 20));
      expect(await view.statfs('/')).toEqual(await fs.statfs('/'));
      await file.close();
    }));

  it('belongs to its transaction', () =>
    withView(async (fs, view) => {
      const tx = await fs.begin();
      const inside = await tx.at('/a');
      const file = await inside.open('/f', 'w');
      expect([await inside.readdir('/'), await view.readdir('/')]).toEqual([['d', 'f'], ['d']]);
      await view.subvolumes.list();
      await tx.rollback();
      expect([file.fd, await codeOf(inside.stat('/')), await view.readdir('/')]).toEqual([-1, 'EBADF', ['d']]);
    }));

  it('has blocking calls', () => {
    const device = new MemoryDevice('256M');
    mkfsSync(device);
    const volume = mountSync(device);
    toNodeFs(volume).mkdirSync('/a', 0o755);
    toNodeFs(volume.atSync('/a')).writeFileSync('../f', 'x');
    const user = toNodeFs(volume.atSync('/a').atSync('/', { uid: 1 }));
    expect(user.readdirSync('/')).toEqual(['f']);
    expect(() => user.unlinkSync('/f')).toThrow(/EACCES/);
    volume.unmountSync();
  });

  it('takes no foreign handle, and loses its own to a move', () =>
    withView(async (fs, view) => {
      const foreign = await fs.open('/b/f', 'r+');
      expect([await codeOf(view.readFile(foreign)), await codeOf(view.writeFile(foreign, 'x'))]).toEqual([
        'EBADF',
        'EBADF',
      ]);
      expect(() => toNodeFs(view).createReadStream('', { fd: foreign })).toThrow(/EBADF/);
      expect(await new Promise((done) => toNodeFs(view).fstat(foreign.fd, done))).toMatchObject({ code: 'EBADF' });
      const [file, deleted] = [await view.open('/d/f', 'w+'), await view.open('/d/g', 'w+')];
      const [directory, listing] = [await view.open('/d'), await view.opendir('/d')];
      await view.writeFile(file, 'x');
      await view.unlink('/d/g');
      await fs.rename('/a/d', '/b/d');
      const calls = [file.write('y'), directory.chmod(0), listing.read(), deleted.write('y')];
      expect(await Promise.all(calls.map(codeOf))).toEqual(['ESTALE', 'ESTALE', 'ESTALE', 'done']);
      for (const each of [foreign, file, deleted, directory, listing]) await each.close();
    }));

  it('hears nothing of a directory while that is outside', () =>
    withView(async (fs, view) => {
      const stop = await watching(view, '/d', { recursive: true });
      await fs.mkdir('/a/d/before');
      await fs.rename('/a/d', '/b/d');
      await fs.mkdir('/b/d/before/secret');
      await fs.chmod('/b/d', 0o700);
      await fs.rename('/b/d', '/b/e');
      await fs.rename('/b/e', '/a/d');
      await fs.mkdir('/a/d/after');
      expect(await stop()).toEqual(['before', 'd', 'after']);
    }));

  it('hears nothing from below a directory that its user cannot list', () =>
    withView(async (fs) => {
      await fs.chmod('/a/d', 0o711);
      const stop = await watching(await fs.at('/a', { uid: 1 }), '/', { recursive: true });
      await fs.mkdir('/a/d/secret');
      await fs.mkdir('/a/open');
      expect(await stop()).toEqual(['open']);
    }));

  it('knows only its own subvolumes', () =>
    withView(async (fs, view) => {
      const outside = await fs.subvolumes.create('/b/s');
      await fs.subvolumes.snapshot('/b/s', '/a/copy');
      const own = await view.subvolumes.create('/d/s');
      await view.subvolumes.snapshot('/d/s', '/snap');
      expect((await view.subvolumes.list()).map(({ path, parentUuid }) => [path, parentUuid])).toEqual([
        ['/copy', undefined],
        ['/d/s', undefined],
        ['/snap', own.uuid],
      ]);
      const { get, getDefault, setDefault, create } = view.subvolumes;
      const calls = [get(outside.id), get(5), getDefault(), setDefault(own.id), create('/q', { quotaGroups: ['1/1'] })];
      expect(await Promise.all(calls.map(codeOf))).toEqual(['ENOENT', 'ENOENT', 'ENOENT', 'EPERM', 'EPERM']);
      await fs.subvolumes.setDefault(own.id);
      expect(await getDefault()).toEqual(own);
      await expect(view.rm('/d', { recursive: true })).rejects.toThrow("EPERM: '/d/s': ");
      await fs.chmod('/a/d', 0o711);
      const user = await fs.at('/a', { uid: 1 });
      expect((await user.subvolumes.list()).map(({ path }) => path)).toEqual(['/copy', '/snap']);
      expect(await codeOf(user.subvolumes.delete('/snap'))).toBe('EPERM');
    }));

  it('answers queries only about its own files', () =>
    withView(async (fs, view) => {
      await fs.writeFile('/b/shared', noise(8192));
      await fs.writeFile('/b/private', noise(8192, 2));
      await fs.reflink('/b/shared', '/a/f');
      await fs.link('/a/f', '/b/link');
      await fs.sync();
      const [[{ address }], [secret]] = [await collect(view.fiemap('/f')), await collect(fs.fiemap('/b/private'))];
      const { ino } = await view.stat('/f');
      const { backrefs } = view;
      expect(await backrefs.inodes(address)).toEqual([{ root: 5, inode: ino, offset: 0 }]);
      expect(await backrefs.paths(5, ino)).toEqual(['/f']);
      expect(await collect(backrefs.extents())).toEqual([await backrefs.extent(address)]);
      const calls = [backrefs.inodes(secret.address), backrefs.roots(secret.address), backrefs.paths(5, 256)];
      expect(await Promise.all(calls.map(codeOf))).toEqual(Array(3).fill('ENOENT'));
      const user = await view.at('/', { uid: 1 });
      const wide = [backrefs.toDevice(address), backrefs.fromDevice(1, 0), user.backrefs.inodes(address)];
      wide.push(
        withTrees(view, async () => undefined),
        checkInvariants(view),
        importTar(view, new Uint8Array()),
      );
      expect(await Promise.all(wide.map(codeOf))).toEqual(Array(6).fill('EPERM'));
      expect(['quotas', 'devices', 'send', 'unmount'].filter((name) => name in view)).toEqual([]);
    }));

  it('stops exporting a directory that is moved out meanwhile', () =>
    withView(async (fs, view) => {
      for (let count = 0; count < 800; count++) await fs.writeFile(`/a/d/${count}`, '');
      const chunks = [];
      for await (const chunk of exportTar(view, '/')) {
        if (chunks.push(Buffer.from(chunk)) > 1) continue;
        await fs.rename('/a/d', '/b/d');
        await fs.writeFile('/b/d/799', 'SECRET');
      }
      expect([Buffer.concat(chunks).includes('d/1\0'), Buffer.concat(chunks).includes('SECRET')]).toEqual([
        true,
        false,
      ]);
    }));
});

const path = fc.oneof(
  fc.constantFrom('a', '../a', '/../b', 'd/l', 'l/a', 'm/b', '../..'),
  fc
    .array(fc.constantFrom('a', 'b', 'd', 'l', 'm', '..', '..', '.', ''), { minLength: 1, maxLength: 4 })
    .map((names) => names.join('/')),
);

/** What someone in the view tries. Each gives what they learn. */
const ATTEMPTS = {
  mkdir: (files, one) => files.mkdir(one, { recursive: true }),
  write: (files, one) => files.writeFile(one, 'mine'),
  symlink: (files, one, other) => files.symlink(one, other.includes('m') ? 'm' : 'l'),
  symlinkAt: (files, one, other) => files.symlink(one, other),
  link: (files, one, other) => files.link(one, other),
  rename: (files, one, other) => files.rename(one, other),
  rm: (files, one) => files.rm(one, { recursive: true }),
  cp: (files, one, other) => files.cp(one, other, { recursive: true, filter: (_, target) => target.length < 30 }),
  chmod: (files, one) => files.chmod(one, 0o700),
  subvolume: (files, one) => files.subvolumes.create(one),
  snapshot: (files, one, other) => files.subvolumes.snapshot(one, other),
  deleteSubvolume: (files, one) => files.subvolumes.delete(one),
  read: (files, one) => files.readFile(one, 'utf8'),
  readdir: (files, one) => files.readdir(one),
  realpath: (files, one) => files.realpath(one),
  export: async (files, one) => (await tarOf(files, one)).includes('SECRET') && 'SECRET',
  list: (files) => files.subvolumes.list(),
  paths: async (files, one) => {
    const { dev, ino } = await files.stat(one);
    return files.backrefs.paths(dev, ino);
  },
};

/** Everything under `/SECRET` but the view's directory. */
async function outsideOf(fs, path = '/', found = {}) {
  for (const name of await fs.readdir(path)) {
    const child = `${path}/${name}`;
    if (name === 'SECRET-top') continue;
    const stats = await fs.lstat(child);
    found[child] = [stats.mode, stats.ino, stats.isFile() && stats.nlink === 1 && (await fs.readFile(child, 'utf8'))];
    if (stats.isDirectory()) await outsideOf(fs, child, found);
  }
  return found;
}

/** Takes an entry out of the view, and marks what is then outside alone. */
async function moveOut(fs, top, name, target) {
  await fs.rename(`${top}/${name}`, target);
  if ((await fs.lstat(target)).isDirectory()) await fs.writeFile(`${target}/SECRET`, 'SECRET');
}

it('lets nobody out of a view', () =>
  withVolume({}, async (volume) => {
    const kinds = fc.constantFrom(...Object.keys(ATTEMPTS), 'nest', 'nest', 'moveOut', 'moveTop');
    const steps = fc.array(fc.tuple(kinds, fc.nat(), path, path), { minLength: 20, maxLength: 50 });
    const succeeded = new Set();
    const property = fc.asyncProperty(steps, fc.boolean(), async (steps, isSubvolume) => {
      const fs = await volume.begin();
      try {
        let top = '/SECRET/SECRET-top';
        await fs.mkdir('/SECRET/b', { recursive: true });
        await fs.subvolumes.create('/b');
        for (const file of ['/a', '/b/a', '/SECRET/a', '/SECRET/b/SECRET']) await fs.writeFile(file, 'SECRET');
        await (isSubvolume ? fs.subvolumes.create(top) : fs.mkdir(top));
        await fs.mkdir(`${top}/d/d`, { recursive: true });
        await fs.writeFile(`${top}/a`, 'mine');
        if (!isSubvolume) await fs.link(`${top}/a`, '/SECRET/link');
        const views = [await fs.at(top)];
        const watches = [await watching(views[0], '/', { recursive: true }), await watching(views[0], '/d')];
        const withoutLink = async () => ({ ...(await outsideOf(fs)), '//SECRET/link': undefined });
        let outside = await withoutLink();
        for (const [index, [kind, which, one, other]] of steps.entries()) {
          const files = views[which % views.length];
          if (kind === 'nest') views.push(await files.at(one).catch(() => files));
          else if (kind.startsWith('move')) {
            expect(await withoutLink()).toEqual(outside);
            const target = top.startsWith('/SECRET/') ? '/SECRET-top' : '/SECRET/SECRET-top';
            if (kind === 'moveTop') await fs.rename(top, (top = target));
            else await codeOf(moveOut(fs, top, 'd', `/SECRET/out${index}`));
            outside = await withoutLink();
          } else {
            const attempt = ATTEMPTS[kind](files, one, other);
            const learnt = await attempt.then(
              (value) => (succeeded.add(kind), value),
              ({ message }) => message,
            );
            expect(JSON.stringify(learnt ?? '')).not.toContain('SECRET');
          }
        }
        expect(await withoutLink()).toEqual(outside);
        for (const stop of watches) expect((await stop()).join()).not.toContain('SECRET');
      } finally {
        await fs.rollback();
      }
    });
    await holds(property, 60);
    expect(Object.keys(ATTEMPTS).filter((kind) => !succeeded.has(kind))).toEqual([]);
  }));
