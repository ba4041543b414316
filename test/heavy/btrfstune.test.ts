import { copyFileSync, writeFileSync } from 'node:fs';
import { createImage, openImage } from 'btrfs-ts/node';
import { expect, it } from 'vitest';
import {
  attempt,
  btrfs,
  btrfsCheck,
  describeWith,
  run,
  tempDir,
  tempImage,
  withLoopDevices,
} from '../support/judges.js';
import { noise } from '../support/volume.js';

const [ORIGINAL, SECOND, THIRD] = [1, 2, 3].map(() => crypto.randomUUID());

/** Ends a program before it writes more superblocks than SUPERBLOCKS says. */
const CUTTER = `
#define _GNU_SOURCE
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>
ssize_t pwrite(int fd, const void *bytes, size_t length, off_t offset) {
  static int written;
  if (length == 4096 && !memcmp((const char *)bytes + 64, "_BHRfS_M", 8) && written++ == atoi(getenv("SUPERBLOCKS"))) _exit(99);
  return syscall(SYS_pwrite64, fd, bytes, length, offset);
}
ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) { return pwrite(fd, bytes, length, offset); }
`;

const tune = (images, args, env) =>
  withLoopDevices(images, ([first]) => attempt('btrfstune', ['-f', ...args, first], { env }));
const fsidOf = async (image) => /^fsid\s+(\S+)/m.exec(await btrfs('inspect-internal', 'dump-super', image))[1];

async function twoDevices() {
  const images = [tempImage('96M'), tempImage('96M')];
  const fs = await createImage(images, { uuid: ORIGINAL, data: 'raid0', force: true, threadPool: 0 });
  await fs.writeFile('/file', noise(200_000));
  await fs.unmount();
  return images;
}

async function cutOff(images, args, superblocks) {
  const directory = tempDir();
  writeFileSync(`${directory}/cut.c`, CUTTER);
  await run('gcc', ['-shared', '-fPIC', '-o', 'cut.so', 'cut.c'], { cwd: directory });
  const env = { LD_PRELOAD: `${directory}/cut.so`, SUPERBLOCKS: String(superblocks) };
  expect(await tune(images, args, env)).toMatchObject({ status: 99 });
}

describeWith('linux', 'gcc')('two devices, after btrfstune', () => {
  const changes = [
    { name: 'a first change', to: SECOND },
    { name: 'a second change', from: SECOND, to: THIRD },
    { name: 'a change back', from: SECOND, to: ORIGINAL },
  ];
  // Each of its two commits writes two copies on each device.
  const cuts = changes.flatMap((change) => [1, 2, 3, 4, 5, 6, 7].map((written) => ({ ...change, written })));

  it.each(cuts)('was cut off in $name after $written superblocks', async ({ from, to, written }) => {
    const images = await twoDevices();
    if (from) expect(await tune(images, ['-M', from])).toMatchObject({ status: 0 });
    await cutOff(images, ['-M', to], written);
    for (const order of [images, images.toReversed()]) {
      const fs = await openImage(order, { readOnly: true, threadPool: 0 });
      expect((await fs.readFile('/file')).equals(noise(200_000))).toBe(true);
      await fs.unmount();
    }
    const opening = openImage(images, { threadPool: 0 });
    if (written <= 4) return expect(opening).rejects.toThrow(/btrfstune has not finished.*readOnly/);
    const fs = await opening;
    await fs.writeFile('/new', noise(9000));
    await fs.unmount();
    expect(await Promise.all(images.map(fsidOf))).toEqual([to, to]);
    await btrfsCheck(images);
  });

  it.each([1, 2, 3, 4])('-u was cut off after %d superblocks, which the error names', async (written) => {
    const images = await twoDevices();
    await cutOff(images, ['-U', SECOND], written);
    for (const order of [images, images.toReversed()])
      await expect(openImage(order, { threadPool: 0 })).rejects.toThrow(/btrfstune/);
  });

  it('gave a copy its own UUID, are not mixed with that', async () => {
    const images = await twoDevices();
    const original = tempImage();
    copyFileSync(images[0], original);
    await tune(images, ['-M', SECOND]);
    await expect(openImage([original, images[1]])).rejects.toThrow(/different volumes.*btrfstune -m/);
  });
});
