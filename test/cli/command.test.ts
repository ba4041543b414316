import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildImage, openImage } from 'btrfs-ts/node';
import { describe, expect, it } from 'vitest';
import { serve } from '../node/nbd/serving.js';
import { craftTar, sh } from '../support/archives.js';
import { COMMAND, DEFINE_COMMAND } from '../support/command.js';
import { attempt, btrfs, btrfsCheck, itWith, itWithProgs, loadImage, tempDir, tempImage } from '../support/judges.js';
import { serveRanges } from '../support/range-server.js';
import { noise, prose } from '../support/volume.js';

const MiB = 1 << 20;
const ODD = 'odd\x1b[2J\udcff';

/** A directory with `disk.img`, and ways to run the command there. */
async function setUp() {
  const cwd = tempDir();
  const image = join(cwd, 'disk.img');
  await buildImage(
    image,
    craftTar([
      ['s/big', noise(MiB)],
      ['s/link', 's/big', '1'],
      ['text', prose(50)],
    ]),
    { size: '128M', subvolumes: ['s'] },
  );
  const fs = await openImage(image);
  await fs.writeFile(ODD, 'odd');
  await fs.unmount();
  const call = (line) => attempt(process.execPath, [COMMAND, ...line.split(' ')], { cwd });
  const json = async (line) => JSON.parse((await call(`${line} --json`)).stdout);
  return { cwd, image, call, json, shell: (script) => sh(cwd, DEFINE_COMMAND + script) };
}

describe('the command', () => {
  it('has help and a version', async () => {
    const { shell } = await setUp();
    const output = await shell('btrfs-ts --version; btrfs-ts --help; btrfs-ts subvolume snapshot --help');
    expect(output).toContain(`btrfs-ts ${JSON.parse(readFileSync('package.json', 'utf8')).version}\n`);
    expect(output).toMatch(/dump-tree .*Examples:.*--read-only.*Examples:\n {2}btrfs-ts subvolume snapshot/s);
  });

  it('fails in one line, with the status for its kind', async () => {
    const { call, cwd } = await setUp();
    for (const [line, status, cause] of [
      ['build new.img --from . --size 1,5G', 2, 'a comma is ambiguous'],
      ['build new.img --from . --checksum md5', 2, 'md5'],
      ['balance disk.img -dusgae=5', 2, "did you mean 'usage'?"],
      ['extract disk.img /text disk.img', 2, 'is the image itself'],
      ['build disk.img --from .', 1, 'use --force'],
      ['cat disk.img /no\nfile', 1, String.raw`ENOENT: no such file or directory, open '/no\nfile'`],
      ['rm disk.img /text /s', 1, 'remove it with -r'],
    ]) {
      const result = await call(line);
      expect(result, line).toEqual({ status, stdout: '', stderr: expect.stringMatching(/^btrfs-ts: .*\n$/) });
      expect(result.stderr).toContain(cause);
    }
    expect(readdirSync(cwd)).toEqual(['disk.img']);
  });

  it('replaces an output file only with a complete one', async () => {
    const { call, cwd } = await setUp();
    const old = join(cwd, 'old.tar');
    writeFileSync(old, 'precious', { mode: 0o600 });
    expect((await call('send disk.img /s -f old.tar --force')).status).toBe(1);
    expect([readdirSync(cwd), readFileSync(old, 'utf8')]).toEqual([['disk.img', 'old.tar'], 'precious']);
    expect((await call('extract disk.img /text old.tar --force')).status).toBe(0);
    expect([readFileSync(old).includes(prose(50)), statSync(old).mode & 0o777]).toEqual([true, 0o600]);
  });

  it('copies inside an image as cp -a does', async () => {
    const { call, image } = await setUp();
    let fs = await openImage(image, { threadPool: 0 });
    await fs.mkdir('/a');
    await fs.writeFile('/a/tool', 'data');
    await fs.link('/a/tool', '/a/alias');
    await fs.symlink('tool', '/a/link');
    await fs.mknod('/a/disk', 0o60600, { major: 259, minor: 300 });
    await fs.mknod('/a/pipe', 0o10600);
    const names = ['tool', 'alias', 'link', 'disk', 'pipe', '.'];
    for (const name of names) {
      await fs.lchown(`/a/${name}`, 1000, 100);
      await fs.lsetxattr(`/a/${name}`, 'security.selinux', name);
      await fs.lutimes(`/a/${name}`, 1_000_000_001n, 2_000_000_002n);
    }
    await fs.chmod('/a/tool', 0o6755);
    await fs.unmount();
    expect(await call('cp disk.img :/a :/b')).toMatchObject({ status: 0, stderr: '' });
    expect((await call('cp disk.img :/a :/a/c')).stderr).toContain('into itself');
    fs = await openImage(image, { readOnly: true });
    const look = async (path) => {
      const { mode, uid, gid, nlink, rdev, size, atimeNs, mtimeNs } = await fs.lstat(path, { bigint: true });
      return [mode, uid, gid, nlink, rdev, size, atimeNs, mtimeNs, await fs.lgetxattr(path, 'security.selinux')];
    };
    for (const name of names) expect(await look(`/b/${name}`), name).toEqual(await look(`/a/${name}`));
    await fs.unmount();
  });

  itWithProgs('answers queries in JSON, beside a writer', async () => {
    const { json, image } = await setUp();
    const writer = await openImage(image);
    const [{ address, length }] = await json('fiemap disk.img /s/big');
    expect(length).toBe(MiB);
    const [{ inode, paths }] = await json(`logical-resolve disk.img ${address}`);
    expect([paths, await json(`inode-resolve disk.img ${inode} /s`)]).toEqual(Array(2).fill(['/s/big', '/s/link']));
    expect((await json('ls -R disk.img')).map(({ name }) => name)).toEqual([ODD, 's', 'text', 's/big', 's/link']);
    expect(await json('du disk.img /s')).toMatchObject([{ total: MiB }]);
    expect(await json('subvolume show disk.img /s')).toMatchObject({ id: 256, readOnly: false });
    const items = await json('dump-tree disk.img');
    await writer.unmount();
    const theirs = await btrfs('inspect-internal', 'dump-tree', image);
    expect(items).toHaveLength(theirs.match(/^\titem \d+ key/gm).length);
    expect(items.find(({ key }) => key === `(${address} EXTENT_ITEM ${MiB})`).fields[0]).toMatchObject({ refs: 1 });
  });

  itWithProgs('balances, finds damage and repairs it, with values in any case', async () => {
    const { call, json, image } = await setUp();
    expect((await json('balance disk.img -dConvert=DUP,soft')).relocated).toBeGreaterThan(0);
    const fs = await openImage(image);
    const [{ offset }] = await fs.backrefs.toDevice((await fs.fiemap('/s/big').toArray())[0].address);
    await fs.unmount();
    await sh('.', `dd if=/dev/zero of=${image} bs=512 seek=${offset / 512} count=1 conv=notrunc status=none`);
    expect(await call('scrub -r disk.img')).toMatchObject({
      status: 1,
      stdout: expect.stringContaining('1 correctable'),
    });
    expect(await call('scrub start disk.img')).toMatchObject({
      status: 0,
      stdout: expect.stringContaining('1 corrected'),
    });
    expect(await call('subvolume delete disk.img /s')).toMatchObject({ status: 0 });
    await btrfsCheck(image);
  });

  itWith('script')(
    'keeps the bytes of names in a pipe, and escapes them and shows progress on a terminal',
    async () => {
      const { shell } = await setUp();
      expect(await shell(String.raw`btrfs-ts ls disk.img; btrfs-ts cat disk.img $'odd\e[2J\xff'`)).toBe(
        'odd\x1b[2J\xff\ns\ntext\nodd',
      );
      const run = `${process.execPath} ${COMMAND}`;
      const shown = await shell(
        `script -qec '${run} ls disk.img; ${run} extract disk.img /s out' /dev/null < /dev/null`,
      );
      expect(shown).toContain(String.raw`odd\x1b[2J\xff`);
      expect(shown).toMatch(/\[#+\] 100% of 1 MiB, .*\/s, 0:00 left/);
    },
  );

  itWith('qemu-nbd')('builds on an NBD export, and reads over HTTP', async () => {
    const { call, cwd } = await setUp();
    const image = tempImage('64M');
    const server = await serve('qemu-nbd', ['--format=raw', image], { tcp: true });
    await sh(cwd, 'mkdir tree; echo far > tree/file');
    expect(await call(`build ${server.url} --from tree`)).toMatchObject({ status: 0, stderr: '' });
    const { url } = await serveRanges(await loadImage(image));
    expect(await call(`cat ${url} /file`)).toMatchObject({ stdout: 'far\n' });
    expect(await call(`check ${url}`)).toMatchObject({ stdout: 'no problems found\n' });
  });

  it('finds the script of its workers', async () => {
    const { cwd, shell } = await setUp();
    writeFileSync(join(cwd, 'in.tar'), craftTar([['text', prose(4 * MiB)]]));
    writeFileSync(
      join(cwd, 'spy.cjs'),
      `const threads = require('node:worker_threads');
      const { MessageChannel } = threads;
      threads.MessageChannel = function () {
        const channel = new MessageChannel();
        channel.port1.once('message', console.log);
        return channel;
      };`,
    );
    expect(
      await shell('NODE_OPTIONS="-r ./spy.cjs" btrfs-ts build new.img --from in.tar --compress zstd:15 --threads 1'),
    ).toBe('ready\n');
  });

  it('ends quietly at a closed pipe', async () => {
    const { shell } = await setUp();
    const script =
      'for call in "cat disk.img /s/big" "extract disk.img / -"; do btrfs-ts $call | head -c 1 > /dev/null; done 2>&1';
    expect(await shell(script)).toBe('');
  });

  itWithProgs.each(['build new.img', 'add disk.img'])('tidies up after Ctrl-C in %s', async (line) => {
    const { cwd, image, json } = await setUp();
    const child = spawn(process.execPath, [COMMAND, ...line.split(' '), '--from', '-'], { cwd });
    const tar = craftTar([['text', Buffer.alloc(20 * MiB, 1)]]);
    await new Promise((resolve) => child.stdin.write(tar.subarray(0, 19 * MiB), resolve));
    child.kill('SIGINT');
    expect(await once(child, 'exit')).toEqual([null, 'SIGINT']);
    expect(readdirSync(cwd)).toEqual(['disk.img']);
    expect(await json('ls disk.img /text')).toMatchObject([{ size: 50 }]);
    await btrfsCheck(image);
  });
});
