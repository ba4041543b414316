import * as host from 'node:fs/promises';
import { describe, expect, it } from 'vitest';
import { btrfsCheck, itWith, run, withLinuxMount } from '../support/judges.js';
import { withFile } from '../support/file-tree.js';
import { codeOf } from '../support/outcomes.js';
import { finish, mountForTest, newVolume, prose, withVolume } from '../support/volume.js';

const LABEL = 'system_u:object_r:root_t:s0\0';
/** user::rw-, user:1000:r--, group::r--, mask::r--, other::--- */
const ACL = Buffer.from(
  '0200000001000600ffffffff02000400e803000004000400ffffffff10000400ffffffff20000000ffffffff',
  'hex',
);
const setNames = (flags) => Object.keys(flags).filter((name) => flags[name]);

itWith(
  'linux',
  'getfattr',
  'lsattr',
)('shows Linux the attributes that we set, and shows us those of Linux', async () => {
  const { fs, device } = await newVolume({ options: { uid: 7, gid: 8, umask: 0o027 } });
  const { S_IFCHR, S_IFBLK, S_IFIFO, S_IFSOCK } = fs.constants;
  await fs.writeFile('/file', 'x');
  await fs.mknod('/char', S_IFCHR | 0o666, { major: 4000, minor: 1_000_000 });
  await fs.mknod('/block', S_IFBLK | 0o600, { major: 259, minor: 300 });
  await fs.mknod('/fifo', S_IFIFO | 0o644);
  await fs.mknod('/socket', S_IFSOCK | 0o755);
  await fs.symlink('t'.repeat(4095), '/link');
  await fs.lsetxattr('/link', 'trusted.on', 'the link');
  await fs.setxattr('/', 'security.selinux', LABEL);
  await fs.setxattr('/file', 'system.posix_acl_access', ACL);
  await fs.utimes('/file', -1_500_000_001n, 5_000_000_000_123_456_789n);
  await fs.mkdir('/directory');
  await fs.setFlags('/directory', { nodatacow: true, appendOnly: true });
  const names = await fs.readdir('/');
  const exactly = async (files, top) => {
    const all = await Promise.all(names.map((name) => files.lstat(`${top}/${name}`, { bigint: true })));
    const fields = [
      'mode',
      'uid',
      'gid',
      'rdev',
      'ino',
      'size',
      'blocks',
      'atimeNs',
      'mtimeNs',
      'ctimeNs',
      'birthtimeNs',
    ];
    return all.map((stats) => Object.fromEntries(fields.map((name) => [name, stats[name]])));
  };
  const ours = await exactly(fs, '');
  expect(ours[3]).toMatchObject({ mode: 0o10640n, uid: 7n, gid: 8n });
  expect(ours[4]).toMatchObject({ atimeNs: -1_500_000_001n, mtimeNs: 5_000_000_000_123_456_789n });
  await finish(fs, device);

  const theirs = await withLinuxMount(device, 'noatime', async (top) => {
    // Node reads the seconds of a time before 1970 as unsigned.
    const seen = await exactly(host, top);
    seen[4].atimeNs = BigInt((await run('stat', ['-c', '%.9X', `${top}/file`])).replace('.', ''));
    expect(seen).toEqual(ours);
    const value = (path, name) =>
      run('getfattr', ['-h', '--only-values', '-n', name, top + path], { encoding: 'buffer' });
    expect(String(await value('/', 'security.selinux'))).toBe(LABEL);
    expect(String(await value('/link', 'trusted.on'))).toBe('the link');
    expect(await value('/file', 'system.posix_acl_access')).toEqual(ACL);
    expect(await host.readlink(`${top}/link`)).toBe('t'.repeat(4095));
    expect(await run('lsattr', ['-dl', `${top}/directory`])).toMatch(/Append_Only, No_COW/);
    await host.unlink(`${top}/link`);
    await host.symlink('u'.repeat(4095), `${top}/link`);
    await run('setfattr', ['-n', `user.${'n'.repeat(250)}`, '-v', 'longest', `${top}/file`]);
    await run('chattr', ['+ic', `${top}/file`]);
    return host.lstat(`${top}/link`, { bigint: true });
  });
  const again = await mountForTest(device);
  expect(await again.lstat('/link', { bigint: true })).toMatchObject({ birthtimeNs: theirs.birthtimeNs, size: 4095n });
  expect(await again.readlink('/link')).toBe('u'.repeat(4095));
  expect(String(await again.getxattr('/file', `user.${'n'.repeat(250)}`))).toBe('longest');
  expect(setNames(await again.getFlags('/file'))).toEqual(['compress', 'immutable']);
  await again.unmount();
  await btrfsCheck(device);
});

describe('xattrs', () => {
  it('are refused with the codes of Linux', () =>
    withVolume({}, async (fs) => {
      await fs.symlink('/', '/link');
      const room = 16_384 - 101 - 55 - 'user.a'.length;
      const cases = [
        ['ERANGE', fs.setxattr('/', `user.${'n'.repeat(251)}`, '')],
        ['ERANGE', fs.getxattr('/', '')],
        ['ENOTSUP', fs.setxattr('/', 'other.a', '')],
        ['EINVAL', fs.setxattr('/', 'user.', '')],
        ['EINVAL', fs.setxattr('/', 'btrfs.compression', 'gzip')],
        ['EPERM', fs.lsetxattr('/link', 'user.a', '')],
        ['ENODATA', fs.removexattr('/', 'user.a')],
        ['ok', fs.setxattr('/', 'user.a', Buffer.alloc(room, 1))],
        ['ENOSPC', fs.setxattr('/', 'user.a', Buffer.alloc(room + 1))],
        ['ENAMETOOLONG', fs.symlink('t'.repeat(4096), '/long')],
      ];
      expect(await Promise.all(cases.map(([, call]) => codeOf(call)))).toEqual(cases.map(([code]) => code));
      expect(await fs.getxattr('/link', 'user.a')).toEqual(Buffer.alloc(room, 1));
    }));

  it('stay apart when their names have one hash', () =>
    withVolume({}, async (fs) => {
      const [first, second] = ['user.vrsvxkqp', 'user.edknxurb'];
      await fs.setxattr('/', first, 'one');
      await fs.setxattr('/', second, 'two');
      await fs.setxattr('/', first, 'longer');
      expect(`${await fs.getxattr('/', first)} ${await fs.getxattr('/', second)}`).toBe('longer two');
      await fs.removexattr('/', second);
      expect(await fs.listxattr('/')).toEqual([first]);
    }));
});

describe('flags', () => {
  it.each([
    [{ nodatacow: true }, ['nodatacow', 'nodatasum'], ['nodatacow']],
    [{ compress: true }, ['compress'], ['compress']],
    [{ nocompress: true }, ['nocompress'], ['nocompress']],
    [{ appendOnly: true }, [], []],
  ])('%o are inherited as in Linux', (flags, ofFile, ofDirectory) =>
    withVolume({}, async (fs) => {
      await fs.setFlags('/', flags);
      await fs.writeFile('/file', prose(10_000));
      await fs.mkdir('/directory');
      expect([setNames(await fs.getFlags('/file')), setNames(await fs.getFlags('/directory'))]).toEqual([
        ofFile,
        ofDirectory,
      ]);
    }),
  );

  it('are refused where they contradict each other or the data', () =>
    withVolume({}, async (fs) => {
      await fs.writeFile('/file', 'data');
      const refused = [
        { nodatacow: true },
        { nodatasum: true },
        { compress: true, nocompress: true },
        { noDataCow: true },
        { immutable: 1 },
      ];
      for (const flags of refused) expect(await codeOf(fs.setFlags('/file', flags))).toBe('EINVAL');
      expect(setNames(await fs.getFlags('/file'))).toEqual([]);
    }));

  it('bind a file that is already open as little as on Linux', () =>
    withVolume({}, (fs) =>
      withFile(fs, '/file', 'a', async (handle) => {
        await fs.setFlags('/file', { appendOnly: true });
        await handle.write('more');
        expect([await codeOf(handle.truncate(0)), await codeOf(handle.punchHole(0, 1))]).toEqual(['EPERM', 'EPERM']);
        await fs.setFlags('/file', { immutable: true });
        expect([await codeOf(handle.write('!')), await codeOf(handle.allocate(0, 1))]).toEqual(['ok', 'EPERM']);
      }),
    ));

  it('and the compression property decide what is compressed', () =>
    withVolume({}, async (fs) => {
      const isCompressed = async (path) => {
        await fs.writeFile(path, prose(100_000), { flag: 'a', flush: true });
        expect(await fs.readFile(path)).toEqual(prose(100_000));
        const FIEMAP_EXTENT_ENCODED = 8;
        return (await fs.fiemap(path).toArray()).some(({ flags }) => flags & FIEMAP_EXTENT_ENCODED);
      };
      for (const name of ['zstd', 'no', 'nocow', 'nosum']) await fs.mkdir(`/${name}`);
      await fs.setxattr('/zstd', 'btrfs.compression', 'zstd');
      await fs.setxattr('/no', 'btrfs.compression', 'no');
      await fs.setFlags('/nocow', { nodatacow: true });
      expect([await isCompressed('/plain'), await isCompressed('/zstd/file')]).toEqual([false, true]);
      expect(String(await fs.getxattr('/zstd/file', 'btrfs.compression'))).toBe('zstd');
      await fs.remount({ compress: 'lzo' });
      await fs.writeFile('/nosum/file', '');
      await fs.setFlags('/nosum/file', { nodatasum: true });
      const found = await Promise.all(['/mounted', '/no/file', '/nocow/file', '/nosum/file'].map(isCompressed));
      expect(found).toEqual([true, false, false, false]);
    }));
});
