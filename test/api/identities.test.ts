import { exportTar, importTar } from 'btrfs-ts';
import { expect, it } from 'vitest';
import { ACCESS_ACL, acl, CAPABILITY, DEFAULT_ACL } from '../support/acls.js';
import { describeWith } from '../support/judges.js';
import { seed } from '../support/property.js';
import { noise, withVolume } from '../support/volume.js';
import { compareIdentities } from './differential/identities.js';

const codeOf = (promise) =>
  promise.then(
    () => 'done',
    ({ code }) => code,
  );
const modeOf = async (fs, path) => ((await fs.stat(path)).mode & 0o7777).toString(8);
const SHARED = 'u::7,u:1:7,g::5,m::7,o::0';

async function tarOf(files, path) {
  const chunks = [];
  for await (const chunk of exportTar(files, path)) chunks.push(Buffer.from(chunk));
  return Buffer.concat(chunks);
}

describeWith('linux', 'python3')('users', () => {
  it('are judged as on Linux', async () => {
    const seen = new Set();
    await compareIdentities(seed, 800, seen);
    expect([...seen]).toEqual(expect.arrayContaining(['mkdir done', 'mkdir EACCES', 'chmod done', 'chmod EPERM']));
  });
});

it('bars a remembered path once a directory on it is closed', () =>
  withVolume({}, async (fs) => {
    const user = await fs.at('/', { uid: 1 });
    const closings = {
      chmod: (top) => fs.chmod(top, 0o700),
      chown: (top) => fs.chown(top, 0, 2),
      acl: (top) => fs.setxattr(top, ACCESS_ACL, acl('u::7,u:1:0,g::5,m::5,o::0')),
      import: async (top) => importTar(fs, await tarOf(fs, '/closed'), { to: top }),
    };
    await fs.mkdir('/closed', 0o700);
    for (const [name, close] of Object.entries(closings)) {
      await fs.mkdir(`/${name}/a/b`, { recursive: true });
      await fs.chown(`/${name}`, 0, 1);
      await fs.chmod(`/${name}`, 0o750);
      await user.stat(`/${name}/a/b`);
      await close(`/${name}`);
      expect(await codeOf(user.stat(`/${name}/a/b`)), name).toBe('EACCES');
    }
  }));

it('hands a default ACL on for the volume too, but not in an import or a receive', () =>
  withVolume({}, async (fs) => {
    await fs.subvolumes.create('/source');
    await fs.mkdir('/source/d');
    await fs.writeFile('/source/d/plain', 'x');
    await fs.setxattr('/source/d', DEFAULT_ACL, acl(SHARED));
    await fs.writeFile('/source/d/heir', 'x');
    await fs.copyFile('/source/d/plain', '/source/d/copy');
    await fs.mkdir('/source/d/e/f', { recursive: true });
    await fs.subvolumes.snapshot('/source', '/sent', { readOnly: true });
    await fs.mkdir('/in');
    await fs.setxattr('/in', DEFAULT_ACL, acl('u::7,u:9:7,g::7,m::7,o::7'));
    await fs.receive(fs.send('/sent'), '/in');
    await importTar(fs, await tarOf(fs, '/sent'), { to: '/in/imported' });
    for (const top of ['/source', '/in/sent', '/in/imported']) {
      expect(await fs.listxattr(`${top}/d/plain`)).toEqual([]);
      expect(await fs.getxattr(`${top}/d/heir`, ACCESS_ACL)).toEqual(acl('u::6,u:1:7,g::5,m::6,o::0'));
      expect(await fs.getxattr(`${top}/d/copy`, ACCESS_ACL)).toEqual(acl('u::6,u:1:7,g::5,m::4,o::4'));
      expect(await fs.getxattr(`${top}/d/e/f`, DEFAULT_ACL)).toEqual(acl(SHARED));
      expect(await modeOf(fs, `${top}/d/heir`)).toBe('660');
    }
  }));

it('lets a user copy, share, map and export only what they may read', () =>
  withVolume({}, async (fs) => {
    const range = { sourceOffset: 0, targetOffset: 0, length: 0 };
    await fs.chmod('/', 0o777);
    await fs.writeFile('/secret', noise(8192), { mode: 0o600 });
    await fs.writeFile('/public', noise(8192));
    await fs.setxattr('/public', 'trusted.note', 'for root');
    const user = await fs.at('/', { uid: 1 });
    await user.writeFile('/mine', noise(8192));
    const calls = [
      ...['copyFile', 'cp', 'reflink', 'dedupe'].map((name) => user[name]('/secret', name === 'cp' ? '/new' : '/mine')),
      ...['copyFile', 'reflink', 'dedupe'].map((name) => user[name]('/mine', '/public')),
      user.reflink('/secret', '/mine', range),
      user.reflink('/mine', '/public', range),
      user.fiemap('/secret').count(),
      user.watch('/secret').next(),
      tarOf(user, '/'),
    ];
    expect(await Promise.all(calls.map(codeOf))).toEqual(calls.map(() => 'EACCES'));
    expect((await tarOf(user, '/public')).includes('for root')).toBe(false);
    await fs.chmod('/public', 0o6777);
    await fs.setxattr('/public', 'security.capability', CAPABILITY);
    expect(await codeOf(user.copyFile('/mine', '/public'))).toBe('EPERM');
    await user.dedupe('/mine', '/public');
    expect(await modeOf(fs, '/public')).toBe('6777');
    await user.reflink('/mine', '/public', range);
    expect([await modeOf(fs, '/public'), await fs.listxattr('/public')]).toEqual(['777', ['trusted.note']]);
  }));
