import { execFileSync } from 'node:child_process';
import { appendFileSync, copyFileSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { check, MemoryDevice, mkfs } from 'btrfs-ts';
import { createImage, openImage } from 'btrfs-ts/node';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { crc32c } from '../../src/codec/checksum/crc32c.js';
import { crc32 } from '../../src/format/partition-table.js';
import { readPartitions } from '../../src/volume/partitions.js';
import { COMMAND } from '../support/command.js';
import { btrfsCheck, describeWith, itWith, loadImage, mkfsBtrfs, run, tempImage, tempPath } from '../support/judges.js';
import { holds } from '../support/property.js';
import { runAlone } from '../support/tasks.js';
import { mountForTest, noise } from '../support/volume.js';

const MiB = 1 << 20;
const GPT = 'label: gpt\nstart=1MiB,size=2MiB,name=boot\nstart=3MiB,size=16MiB,name=root\nstart=19MiB,size=16MiB\n';
const MBR = 'label: dos\n1MiB,2MiB\n3MiB,36MiB,E\n4MiB,16MiB\n21MiB,16MiB\n';

function fdisk(command, args, input, path = tempImage('40M')) {
  execFileSync(command, [...args, path], {
    input,
    env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` },
    stdio: 'pipe',
  });
  return path;
}

const disk = (script, path?) => fdisk('sfdisk', ['--quiet'], script, path);
const disk4k = () => fdisk('fdisk', ['-b', '4096'], 'g\nn\n1\n256\n767\nn\n2\n768\n4863\nw\n');
/** Each partition is the answers to fdisk's `n`, in sectors. */
const mbr = (sectorSize, partitions, path?) =>
  fdisk(
    'fdisk',
    ['-b', sectorSize],
    `o ${partitions.map((answers) => `n ${answers} `).join('')}w `.replaceAll(' ', '\n'),
    path,
  );
const refusalOf = (path, options) => openImage(path, options).then(expect.fail, (error) => error.message);

async function smallImage() {
  const path = tempPath();
  await (await createImage(path, { size: '16M' })).unmount();
  return path;
}

describeWith(
  'sfdisk',
  'fdisk',
  'btrfs-progs',
)('whole disks', () => {
  it.each([
    ['GPT', () => disk(GPT), 2, 3],
    ['GPT with 4 KiB sectors', disk4k, 2, 3],
    ['the second logical partition of an MBR', () => disk(MBR), 6, 21],
    ['an MBR with 4 KiB sectors', () => mbr('4096', ['p 1 256 6143', 'p 2 6144 10239']), 2, 24],
    ['a logical partition with 4 KiB sectors', () => mbr('4096', ['e 1 512 9000', 'l 768 4863']), 5, 3],
  ])('opens %s directly, and writes only inside the partition', async (_, make, partition, startMiB) => {
    const path = make();
    const before = readFileSync(path);
    await (await createImage(path, { partition })).unmount();
    const fs = await openImage(path);
    await expect(fs.writeFile('/too-big', noise(17 * MiB))).rejects.toMatchObject({ code: 'ENOSPC' });
    await fs.writeFile('/file', noise(MiB));
    await fs.unmount();

    const after = readFileSync(path);
    const [start, end] = [startMiB * MiB, (startMiB + 16) * MiB];
    expect(after.subarray(0, start).equals(before.subarray(0, start))).toBe(true);
    expect(after.subarray(end).equals(before.subarray(end))).toBe(true);
    await btrfsCheck(MemoryDevice.from(after.subarray(start, end)));
    expect(await check(await loadImage(path))).toEqual({ problems: [] });
  });

  it.each([512, 4096])(
    'writes nothing while an MBR may or may not have sectors of %i bytes',
    async (diskSectorSize) => {
      const path = mbr(`${diskSectorSize}`, ['p 1 2048 40959', 'p 2 40960 81919'], tempImage('400M'));
      const unclear = /EINVAL: it is unclear .* `diskSectorSize`/;
      await expect(createImage(path, { partition: 2, force: true })).rejects.toThrow(unclear);
      expect(statSync(path).blocks).toBeLessThan(256);
      const args = [COMMAND, 'mkfs', path, '--partition', '1'];
      await expect(run(process.execPath, args)).rejects.toThrow('say which with --disk-sector-size');
      await run(process.execPath, [...args, '--disk-sector-size', diskSectorSize]);
      // What partition 1 holds now settles it.
      await (await createImage(path, { partition: 2 })).unmount();
      const probe = (sector) => run('blkid', ['-p', '-s', 'TYPE', '-o', 'value', '-O', sector * diskSectorSize, path]);
      expect([await probe(2048), await probe(40_960)]).toEqual(['btrfs\n', 'btrfs\n']);

      await (await createImage(path, { partition: 2, diskSectorSize: 4608 - diskSectorSize, force: true })).unmount();
      expect(await refusalOf(path, { partition: 2 })).toMatch(unclear);
      await (await openImage(path, { partition: 2, diskSectorSize })).unmount();
      expect(await refusalOf(path, { diskSectorSize: 100 })).toMatch('diskSectorSize must be 512');
    },
  );

  it.each([
    ['GPT', GPT, 2],
    ['MBR', MBR, 5],
  ])('does not take the volume that a %s has replaced', async (kind, script, partition) => {
    const path = disk(script, await mkfsBtrfs(tempImage('40M'), ['--mixed', '--label', 'stale']));
    const refusal = new RegExp(`${kind} partition table over .* choose with \`partition\`: partition 1`);
    expect(await refusalOf(path)).toMatch(refusal);
    const rescued = await openImage(path, { rescue: true });
    expect((await rescued.info()).label).toBe('stale');
    await rescued.unmount();
    await (await createImage(path, { partition, label: 'new', force: true })).unmount();
    for (const readOnly of [undefined, true]) expect(await refusalOf(path, { readOnly })).toMatch(refusal);
    await expect(check(await loadImage(path))).rejects.toThrow(refusal);
    const fs = await openImage(path, { partition });
    expect((await fs.info()).label).toBe('new');
    await fs.unmount();
  });

  it('takes a volume behind a boot sector with no partitions, but not one under another format', async () => {
    const path = disk('label: dos\n', await smallImage());
    await (await openImage(path)).unmount();
    writeFileSync(path, `${'\0'.repeat(512)}LABELONE`, { flag: 'r+' });
    expect(await refusalOf(path)).toMatch(/is an LVM physical volume, over what is left of a btrfs volume/);
  });

  it('lists the partitions when none is btrfs, or several are', async () => {
    const path = disk(GPT);
    expect(await refusalOf(path)).toMatch(/no partition is btrfs: .*partition 1 \('boot', 2 MiB\)/);
    for (const partition of [2, 3]) {
      const fs = await createImage(path, { partition });
      await fs.writeFile('/number', String(partition));
      await fs.unmount();
    }
    expect(await refusalOf(path)).toMatch(/`partition`: partition 2 \('root', 16 MiB.*partition 3 \(16 MiB/);
    expect(await refusalOf(path, { partition: 4 })).toMatch(/there is no partition 4: the disk has partition 1/);
    const fs = await openImage(path, { partition: 3 });
    expect(await fs.readFile('/number', 'utf8')).toBe('3');
    await fs.unmount();
    await expect(createImage(path, { partition: 2, size: '1G', force: true })).rejects.toThrow('leave size out');
  });

  it('falls back on the second GPT, and names a disk that is cut short', async () => {
    const path = disk(GPT);
    await (await createImage(path, { partition: 2 })).unmount();
    const damaged = await loadImage(path);
    await damaged.write(noise(512), 1024);
    await (await mountForTest(damaged)).unmount();
    truncateSync(path, 10 * MiB);
    expect(await refusalOf(path)).toMatch(/cut short/);
  });

  it('gives sound partitions or a clear error for any table', async () => {
    const samples = [disk(GPT), disk(MBR)].map((path) => readFileSync(path));
    const places = [
      [446, 66],
      [512, 92],
      [1024, 384],
      [3 * MiB + 446, 66],
      [20 * MiB + 446, 66],
    ];
    const change = fc.tuple(fc.constantFrom(...places), fc.nat(), fc.constantFrom(0, 1, 5, 0x7f, 0x80, 0xee, 0xff));
    const property = fc.asyncProperty(fc.nat(1), fc.array(change, { maxLength: 20 }), async (sample, changes) => {
      const device = new MemoryDevice('40M');
      for (const start of [0, 3 * MiB, 20 * MiB]) {
        const bytes = Buffer.from(samples[sample].subarray(start, start + 32_768));
        for (const [[at, length], offset, value] of changes) bytes[at - start + (offset % length)] = value;
        // With right checksums the damage gets past them.
        bytes.writeUInt32LE(crc32(bytes.subarray(1024, 1024 + 16_384)), 600);
        bytes.writeUInt32LE(crc32(bytes.fill(0, 528, 532).subarray(512, 604)), 528);
        await device.write(bytes, start);
      }
      for (const { start, size } of await runAlone(readPartitions(device)).catch(() => [])) {
        expect(start > 0 && size > 0 && start % 512 === 0).toBe(true);
      }
      await expect(mountForTest(device)).rejects.toMatchObject({ code: expect.stringMatching(/EINVAL|EUCLEAN/) });
    });
    await holds(property, 150);
  });
});

describe('files that are not plain volumes', () => {
  itWith('xz', 'zstd', 'zip', 'qemu-img', 'mkfs.ext4').each([
    ['xz -0 -c $0 > $1', /an xz file: .*xz -dc/],
    ['zstd -c $0 > $1', /a zstd file: .*zstd -dc/],
    ['zip -q - $0 > $1', /a zip archive: .*unzip/],
    ['qemu-img convert -O qcow2 $0 $1', /a qcow2 image: .*qemu-img convert/],
    ['qemu-img convert -O vmdk $0 $1', /a VMDK image: .*qemu-img convert/],
    ['qemu-img convert -O vhdx $0 $1', /a VHDX image: .*qemu-img convert/],
    ['mkfs.ext4 -q $1 4M', /an ext2, ext3 or ext4 file system/],
  ])('names the result of %s', async (script, expected) => {
    const path = tempPath();
    await run('sh', ['-c', script, await smallImage(), path]);
    expect(await refusalOf(path)).toMatch(expected);
  });

  it.each([
    [gzipSync('x'), /a gzip file: .*gzip -dc/],
    ['LUKS\xba\xbe\0\x02', /a LUKS volume: .*cryptsetup open/],
    [`${'\0'.repeat(512)}LABELONE`, /an LVM physical volume: .*vgchange/],
    ['XFSB', /an XFS file system/],
    ['btrfs-stream\0\x01\0\0\0', /a btrfs send stream: .*btrfs-ts receive/],
    [`${'\0'.repeat(64)}_BHRfS_M`, /ENOTSUP: it is a zoned btrfs volume/],
  ])('names the signature %#', async (start, expected) => {
    const path = tempPath();
    writeFileSync(path, start, 'latin1');
    truncateSync(path, MiB);
    expect(await refusalOf(path)).toMatch(expected);
  });

  it('names an empty file and one that is cut short, and takes trailing bytes', async () => {
    const [path, copy] = [await smallImage(), tempPath()];
    for (const size of [0, 1000, 66_000, 5 * MiB + 1]) {
      copyFileSync(path, copy);
      truncateSync(copy, size);
      expect(await refusalOf(copy)).toMatch(size === 0 ? /is empty/ : /is cut short/);
    }
    appendFileSync(path, 'a signature');
    const fs = await openImage(path);
    await fs.writeFile('/file', 'text');
    await fs.unmount();
    expect(
      readFileSync(path)
        .subarray(16 * MiB)
        .toString(),
    ).toBe('a signature');
  });

  it('refuses a volume with the zoned feature by name', async () => {
    const device = new MemoryDevice('16M');
    await mkfs(device);
    const superblock = new Uint8Array(4096);
    await device.read(superblock, 65_536);
    superblock[189] |= 0x10;
    crc32c.digest(superblock, 32, 4096, superblock, 0);
    await device.write(superblock, 65_536);
    await expect(mountForTest(device)).rejects.toThrow(/ENOTSUP.*zoned/);
  });
});
