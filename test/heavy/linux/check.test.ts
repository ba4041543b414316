// check() must find nothing in what btrfs-progs and Linux make.
import { randomBytes } from 'node:crypto';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { check } from '../../../src/api/images/check.js';
import { FileDevice } from '../../../src/node/file-device.js';
import { makeSparseFile } from '../../support/images.js';
import {
  btrfs,
  describeWithLinux,
  describeWithProgs,
  mkfsBtrfs,
  run,
  tempDir,
  tempImage,
  withLinuxMount,
} from '../../support/judges.js';

async function expectSound(path) {
  const device = await FileDevice.open(path, { readOnly: true });
  try {
    expect((await check(device, { data: true })).problems).toEqual([]);
  } finally {
    await device.close();
  }
}

const shell = (directory, script) => run('bash', ['-euc', script], { cwd: directory });

function fill(directory, count) {
  for (let i = 0; i < count; i++) {
    mkdirSync(join(directory, `d${i % 7}`), { recursive: true });
    writeFileSync(join(directory, `d${i % 7}`, `file-${i}`), 'some text '.repeat(i % 10 === 0 ? 1000 + i : i % 90));
  }
}

const CHURN = `
  cd a
  head -c 3M /dev/urandom > big
  for i in $(seq 1 20); do cp --reflink big copy$i; done
  fallocate -p -o 64K -l 128K big; fallocate -l 1M prealloc; truncate -s 5G sparse
  dd if=big of=prealloc bs=4K seek=9 count=3 conv=notrunc status=none
  touch nocow; chattr +C nocow; head -c 100K big >> nocow
  ln -s big link; mkfifo fifo; ln big hard; mkdir late; mv d0 late; btrfs -q subvolume create nested
  cd ..
  btrfs -q subvolume snapshot a b; rm -r a/d1 a/copy1; btrfs -q subvolume snapshot b c
  btrfs -q subvolume snapshot -r a frozen
  dd if=/dev/urandom of=b/big bs=4K seek=100 count=5 conv=notrunc status=none; rm -r c/d2; sync -f .`;

const IN_THE_MIDST = `
  touch many; for i in $(seq 1 40); do ln many $(printf %0200d $i); done
  head -c 1M /dev/urandom > open; mkdir gone; exec 3< open 4< gone; rm open; rmdir gone
  btrfs -q subvolume snapshot a b; rm -r b/d1; sync -f .
  for i in 1 2 3; do head -c 50K /dev/urandom > logged$i; sync logged$i; copy log$i; done
  btrfs -q balance start --full-balance . &
  for i in $(seq 1 12); do btrfs filesystem sync .; copy balance$i; done; wait
  btrfs -q subvolume delete a b
  for i in $(seq 1 6); do btrfs filesystem sync .; copy drop$i; done`;

describeWithProgs('check() on what mkfs.btrfs makes', () => {
  it.each([[[]], [['-n', '64K', '--csum', 'xxhash']], [['-s', '64K', '-n', '64K']], [['--mixed', '-O', '^no-holes']]])(
    'finds nothing after --rootdir %j',
    async (args) => {
      const source = tempDir();
      fill(source, 200);
      writeFileSync(join(source, 'large'), randomBytes(20 << 20));
      await expectSound(await mkfsBtrfs(tempImage('256M'), [...args, '--rootdir', source]));
    },
  );
});

describeWithLinux('check() on what Linux makes', () => {
  it.each([
    ['the defaults', [], 'compress=zstd'],
    ['4K nodes', ['-n', '4K', '--csum', 'sha256'], 'compress=lzo'],
    [
      'an old format',
      ['-n', '4K', '-O', '^no-holes,^skinny-metadata,^extref', '-R', '^free-space-tree'],
      'space_cache=v1',
    ],
    ['mixed groups', ['--mixed', '-d', 'dup', '-m', 'dup'], 'compress=zlib'],
  ])('finds nothing in snapshots, reflinks and a balance, with %s', async (_, args, options) => {
    const image = await mkfsBtrfs(tempImage('1G'), args);
    await withLinuxMount(image, options, async (top) => {
      await btrfs('subvolume', 'create', join(top, 'a'));
      fill(join(top, 'a'), 700);
      await shell(top, CHURN);
    });
    await expectSound(image);
    await withLinuxMount(image, options, (top) =>
      shell(top, 'btrfs -q balance start --full-balance .; rm -r b/d3; btrfs -q subvolume delete a/nested a'),
    );
    await expectSound(image);
  });

  it('finds nothing in the midst of work: orphans, an fsync log, a balance and a deletion', async () => {
    // The image lies on btrfs itself, where a reflink copies it in one instant.
    await withLinuxMount(await mkfsBtrfs(tempImage('2G')), '', async (outer) => {
      const image = await mkfsBtrfs(makeSparseFile(join(outer, 'image'), '1G'), ['-n', '4K']);
      await withLinuxMount(image, '', async (top) => {
        await btrfs('subvolume', 'create', join(top, 'a'));
        fill(join(top, 'a'), 8000);
        await shell(top, `copy() { cp --reflink ${image} ${outer}/copy-$1; }; ${IN_THE_MIDST}`);
      });
      const unseen = new Set([/^log_root\s+[1-9]/m, /key \(TREE_RELOC/, /drop_level [1-9]/]);
      for (const name of readdirSync(outer).filter((name) => name.startsWith('copy'))) {
        const copy = join(outer, name);
        const dump =
          (await btrfs('inspect', 'dump-super', copy)) + (await btrfs('inspect', 'dump-tree', '-t', 1, copy));
        if ([...unseen].some((state) => state.test(dump) && unseen.delete(state))) await expectSound(copy);
      }
      // Whether a copy catches the other two is up to the kernel's timing.
      expect([...unseen].join()).not.toContain('log_root');
    });
  });
});
