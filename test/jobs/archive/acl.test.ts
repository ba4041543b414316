import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { exportTar, importTar } from 'btrfs-ts';
import { exportFiles, importFiles } from 'btrfs-ts/node';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { AclTag, modeWithoutAcl } from '../../../src/format/acl.js';
import { encodeRecords } from '../../../src/jobs/archive/tar/pax.js';
import { collect, craftTar, sh } from '../../support/archives.js';
import { describeWith, tempDir } from '../../support/judges.js';
import { holds } from '../../support/property.js';
import { withVolume } from '../../support/volume.js';

const ACCESS = 'system.posix_acl_access';
const DEFAULT = 'system.posix_acl_default';
const modeOf = async (fs, path) => ((await fs.stat(path)).mode & 0o7777).toString(8);
const hexOf = async (fs, path, name = ACCESS) => Buffer.from(await fs.getxattr(path, name)).toString('hex');
const pax = (records) => [
  'h',
  encodeRecords(Object.entries(records).map(([key, value]) => [key, Buffer.from(value)])),
  'x',
];

/** Runs `script` in a new directory, and gives that. */
async function treeOf(script) {
  const directory = tempDir();
  await sh(directory, `umask 022; chmod 755 .; ${script}`);
  return directory;
}
const tarOf = async (directory, command) => Buffer.from(await sh(directory, command), 'latin1');
const hostHex = async (directory, path, name = ACCESS) =>
  /=0x(\w+)/.exec(await sh(directory, `getfattr -e hex -n ${name} ${path}`))[1];

/** `wide` gives a user more than its group has, and `deny` gives one less than all others. */
const FILES =
  'touch wide deny; mkdir d; setfacl -m u:daemon:rw wide; setfacl -m u:daemon:- deny; setfacl -m g:daemon:rwx,d:g:daemon:rx d';
const NARROWED = ['644', '600', '755'];
const modesIn = (fs, top) => Promise.all(['wide', 'deny', 'd'].map((name) => modeOf(fs, `${top}/${name}`)));

describeWith(
  'tar',
  'bsdtar',
  'setfacl',
  'getfattr',
)('ACLs', () => {
  it.each(['etc wide deny d', 'wide deny d etc'])("takes names from the archive's own accounts: %s", (order) =>
    withVolume({}, async (fs) => {
      // The ids differ from the host's, and the files are a symlink and a large one.
      const accounts = `mkdir etc; ln -s users etc/passwd; echo daemon:x:4242:1::/: > etc/users; (seq 9999; echo daemon:x:77:) > etc/group`;
      const tree = await treeOf(`${FILES}; ${accounts}; ln wide d/again`);
      const tar = await tarOf(tree, `tar -c --acls --numeric-owner ${order}`);
      const options = { to: '/x', subvolumes: [{ path: '/x/d', readOnly: true }] };
      expect(await importTar(fs, tar, options)).toEqual({ omitted: [] });
      const same = await treeOf(FILES.replaceAll('u:daemon', 'u:4242').replaceAll('g:daemon', 'g:77'));
      for (const [path, name] of [['wide'], ['deny'], ['d'], ['d', DEFAULT]]) {
        expect(await hexOf(fs, `/x/${path}`, name)).toBe(await hostHex(same, path, name));
      }
      expect(await hexOf(fs, '/x/d/again')).toBe(await hostHex(same, 'wide'));
      expect(await modesIn(fs, '/x')).toEqual(['664', '644', '775']);
    }),
  );

  it('narrows the mode where the archive lacks a name, whatever the image has', () =>
    withVolume({}, async (fs) => {
      await fs.mkdir('/etc');
      await fs.writeFile('/etc/passwd', 'daemon:x:1:1::/:\n');
      const { omitted } = await importTar(fs, await tarOf(await treeOf(FILES), 'tar -c --acls --numeric-owner .'));
      expect(omitted).toContainEqual({ path: 'wide', reason: expect.stringMatching(/user 'daemon'.*--xattrs/) });
      expect([await modesIn(fs, ''), await fs.listxattr('/wide')]).toEqual([NARROWED, []]);
    }));

  it.each([
    ['u:daemon:-', 'u::rwx,g::-,o::-'],
    ['g:daemon:r', 'u::rwx,g::rx,o::r'],
    ['u:daemon:rwx,u::rw,o::-', 'u::rw,g::rx,o::-'],
  ])('narrows a default ACL with a name that the archive lacks: %s', (rules, narrowed) =>
    withVolume({}, async (fs) => {
      const tree = await treeOf(`mkdir d same; setfacl -d -m ${rules} d; setfacl -d -m ${narrowed} same`);
      const { omitted } = await importTar(fs, await tarOf(tree, 'tar -c --acls d'));
      expect(omitted).toEqual([{ path: 'd', reason: expect.stringContaining("'daemon'") }]);
      expect(await hexOf(fs, '/d', DEFAULT)).toBe(await hostHex(tree, 'same', DEFAULT));
      expect(await modeOf(fs, '/d')).toBe('755');
    }),
  );

  it.each(['tar -c --xattrs --acls .', 'tar -c --xattrs .', 'bsdtar -cf - --format=pax .'])(
    'needs no accounts after %s',
    (command) =>
      withVolume({}, async (fs) => {
        const tree = await treeOf(FILES);
        expect(await importTar(fs, await tarOf(tree, command))).toEqual({ omitted: [] });
        expect([await hexOf(fs, '/wide'), await modeOf(fs, '/wide')]).toEqual([await hostHex(tree, 'wide'), '664']);
      }),
  );

  it('narrows the mode of a host file whose xattrs are not taken', () =>
    withVolume({}, async (fs) => {
      const tree = await treeOf(`${FILES}; touch plain`);
      const { omitted } = await importFiles(fs, tree, { to: '/a', xattrs: false });
      expect([await modesIn(fs, '/a'), omitted.map(({ path }) => path)]).toEqual([NARROWED, ['d', 'deny', 'wide']]);
      vi.stubEnv('PATH', tempDir());
      onTestFinished(() => vi.unstubAllEnvs());
      await importFiles(fs, tree, { to: '/b' });
      expect([await modesIn(fs, '/b'), await modeOf(fs, '/b/plain')]).toEqual([['600', '600', '700'], '644']);
    }));

  it('narrows the mode of each copy that loses its ACL, and keeps the ACL in all others', () =>
    withVolume({}, async (fs) => {
      const tree = await treeOf(FILES);
      await fs.subvolumes.create('/s');
      await importFiles(fs, tree, { to: '/s' });
      const out = tempDir();
      await exportFiles(fs, '/s', out);
      expect(['wide', 'deny', 'd'].map((name) => (statSync(join(out, name)).mode & 0o777).toString(8))).toEqual(
        NARROWED,
      );
      await fs.cp('/s', '/copy', { recursive: true });
      expect(await modesIn(fs, '/copy')).toEqual(NARROWED);
      await fs.reflink('/s/deny', '/shared');
      await fs.writeFile('/unsummed', '');
      await fs.setFlags('/unsummed', { nodatacow: true });
      await fs.copyFile('/s/deny', '/unsummed');
      await fs.copyFile('/s/deny', '/s/deny');
      expect(await Promise.all(['/shared', '/unsummed', '/s/deny'].map((path) => modeOf(fs, path)))).toEqual([
        '600',
        '600',
        '644',
      ]);

      await fs.subvolumes.snapshot('/s', '/frozen', { readOnly: true });
      await fs.mkdir('/in');
      await fs.receive(await collect(fs.send('/frozen')), '/in');
      expect(await hexOf(fs, '/in/frozen/deny')).toBe(await hostHex(tree, 'deny'));

      await fs.chmod('/s/wide', 0o640);
      await sh(tree, 'chmod 640 wide');
      const archive = join(tempDir(), 'out.tar');
      writeFileSync(archive, await collect(exportTar(fs, '/s')));
      for (const untar of ['tar --acls -xpf', 'bsdtar --no-xattrs -xpf']) {
        const list = 'getfacl -n wide deny d';
        expect(await sh(tempDir(), `${untar} ${archive}; ${list}`)).toBe(await sh(tree, list));
      }
      await importTar(fs, readFileSync(archive), { to: '/back' });
      expect(await modeOf(fs, '/back/wide')).toBe('640');
    }));
});

describe('ACLs that cannot be kept', () => {
  const xdr = (type, mask, who) => {
    const bytes = Buffer.alloc(24);
    [1, type, 0, mask, who.length].forEach((word, index) => bytes.writeUInt32BE(word, 4 * index));
    bytes.write(who, 20);
    return bytes;
  };

  it.each([
    ['755', /NFSv4/, pax({ 'SCHILY.acl.ace': 'owner@:rwxp::allow,user:ann:rw::allow:7,everyone@:rwx::deny' })],
    ['711', /NFSv4/, pax({ 'SCHILY.acl.ace': 'user:ann:r-------------:-------:deny:7,everyone@:rx::allow' })],
    ['744', /NFSv4/, pax({ 'SCHILY.acl.ace': 'group:staff:execute/write_acl:deny' })],
    ['700', /NFSv4/, pax({ 'SCHILY.acl.ace': 'nonsense' })],
    ['711', /nfs4_acl/, pax({ 'SCHILY.xattr.system.nfs4_acl': xdr(1, 1, 'ann') })],
    ['755', /nfs4_acl/, pax({ 'SCHILY.xattr.system.nfs4_acl': xdr(0, 1, 'ann') })],
    ['700', /not valid/, pax({ 'SCHILY.acl.access': 'user::rwx,what' })],
    ['744', /user 'a b'/, pax({ 'SCHILY.acl.access': 'user::rwx,user:a\\040b:r--,group::r-x,other::r-x' })],
    ['711', /user 'ann'/, ['f', '01000005\0user::rwx,user:ann:--x,group::r-x,mask:r-x,other:r-x\0', 'A']],
    ['711', /NFSv4/, ['f', '03000001\0user:ann:r:-:deny:7\0', 'A']],
  ])('leaves the mode %s of 755, and reports %s', (mode, reason, preface) =>
    withVolume({}, async (fs) => {
      const { omitted } = await importTar(fs, craftTar([preface, ['f']]));
      expect([await modeOf(fs, '/f'), omitted]).toEqual([mode, [{ path: 'f', reason: expect.stringMatching(reason) }]]);
    }),
  );

  it("gives nobody a right that acl(5)'s algorithm denies", () => {
    const bits = fc.nat(7);
    const named = fc.option(bits, { nil: undefined });
    const property = fc.property(
      bits,
      bits,
      bits,
      named,
      named,
      fc.array(fc.boolean(), { minLength: 3, maxLength: 3 }),
      (own, mask, other, user, group, [isUser, inOwn, inGroup]) => {
        const rules = Object.entries({
          OWNER: 7,
          USER: user,
          OWNING_GROUP: own,
          GROUP: group,
          MASK: mask,
          OTHER: other,
        })
          .filter(([, permissions]) => permissions !== undefined)
          .map(([tag, permissions]) => ({ tag: AclTag[tag], permissions, id: 1 }));
        const groups = [inOwn ? own : undefined, inGroup ? group : undefined].filter((rights) => rights !== undefined);
        let before = groups.length > 0 ? groups.reduce((all, rights) => all | rights) & mask : other;
        if (isUser && user !== undefined) before = user & mask;
        const mode = modeWithoutAcl(0o700 | (mask << 3) | other, rules);
        expect((inOwn ? mode >> 3 : mode) & 7 & ~before).toBe(0);
      },
    );
    return holds(property, 2000);
  });
});
