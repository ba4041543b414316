// The recipes of docs/command.md, run as a new user would: by an unprivileged one, with the packed command.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { describeTree, isRoot, sh, XATTRS } from '../support/archives.js';
import { btrfsCheck, itWith, tempDir, withLinuxMount } from '../support/judges.js';

/** Runs a script in `directory`, as nobody if we are root. The package is copied, as its own place may be private. */
async function asUser(directory, script) {
  const home = tempDir();
  const become = isRoot ? 'setpriv --reuid 65534 --regid 65534 --clear-groups' : '';
  await sh(
    '.',
    `cp -r dist package.json ${home}; cd ${home}; chmod -R a+rX .; chmod 777 ${directory}
    ln -s "$(node -p 'require("./package.json").bin["btrfs-ts"]')" btrfs-ts; chmod +x btrfs-ts`,
  );
  return sh(directory, `PATH=${home}:$PATH ${become} bash -euo pipefail <<'SCRIPT'\n${script}\nSCRIPT`);
}

itWith(
  'setpriv',
  'sfdisk',
  'tar',
  'btrfs-progs',
)('the recipes work', async () => {
  const recipes = [...readFileSync('docs/command.md', 'utf8').matchAll(/^```sh\n(.*?)^```/gms)].map(([, code]) => code);
  const directory = tempDir();
  const output = await asUser(directory, recipes.join(''));
  for (const line of [
    /^-rw.* 0 {2}0 {2}4 .* hostname$/m,
    /^Label +root$/m,
    /^hello$/m,
    /^added +\/etc\/motd$/m,
    /ro .* \/tuesday$/m,
    /box\n$/,
  ]) {
    expect(output).toMatch(line);
  }
  expect(await sh(directory, 'cat hostname etc/motd')).toBe('box\nhello\n');
  for (const image of ['disk', 'system', 'piped', 'backup']) await btrfsCheck(join(directory, `${image}.img`));
});

itWith(
  'setpriv',
  'tar',
  'getfattr',
  'linux',
)("a user turns a tar of root's system into an image, and back", async () => {
  const [directory, trees] = [tempDir(), tempDir()];
  const system =
    'etc/passwd etc/shadow etc/alternatives dev/null dev/zero dev/loop-control usr/bin/su usr/bin/perl usr/share/base-files';
  await sh(
    trees,
    `mkdir x back; tar -c ${XATTRS} --ignore-failed-read -f ${directory}/in.tar --no-recursion -C / . etc dev usr usr/bin usr/share --recursion ${system}`,
  );
  const output = await asUser(
    directory,
    `btrfs-ts build disk.img --from - < in.tar; chmod 444 disk.img
    btrfs-ts extract disk.img / out.tar; btrfs-ts extract disk.img / out 2>&1; stat -c %a out/usr/bin/su
    btrfs-ts mkdir disk.img /new 2>&1 || echo "status $?"`,
  );
  expect(output).toMatch(
    /dev\/null: a device node was left out.*need root to keep\n755\n|need root to keep.*dev\/null: a device node.*\n755\n/s,
  );
  expect(output).toMatch(/EACCES.*\nstatus 1\n$/);
  await sh(
    trees,
    `tar -xp ${XATTRS} --delay-directory-restore -f ${directory}/in.tar -C x; tar -xp ${XATTRS} -f ${directory}/out.tar -C back`,
  );
  const expected = await describeTree(join(trees, 'x'));
  expect(expected).toContain('./dev/null 1:3');
  expect(await withLinuxMount(join(directory, 'disk.img'), 'ro', describeTree)).toEqual(expected);
  expect(await describeTree(join(trees, 'back'))).toEqual(expected);
});
