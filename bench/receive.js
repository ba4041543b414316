// Receives Linux's streams of 500,000 files of 2,000 bytes, then of a quarter more and one in 50 changed, into a new
// image, beside `btrfs receive` and a sync. The streams are cached files. Afterwards the two images must have the same
// names in every directory, and the same bytes and attributes in one file of 50.
import { deepEqual } from 'node:assert/strict';
import { join } from 'node:path';
import { openImage } from '../dist/node/index.js';
import { btrfs, mkfsBtrfs } from '../test/support/btrfs-progs.js';
import { makeSparseFile } from '../test/support/images.js';
import { withLinuxMount } from '../test/support/linux.js';
import { FILE_COUNT, filePath, linuxSend, manyFilesImage, STREAMS, withFreshMount } from './support/many-files.js';
import { replicate, reportJob } from './support/replicate.js';
import { linuxCanMount, timed, withScratch } from './support/report.js';

async function requireSame(images) {
  const both = await Promise.all(images.map((image) => openImage(image, { readOnly: true })));
  const same = async (look) => deepEqual(await look(both[0]), await look(both[1]));
  await same((fs) => fs.readdir('/second'));
  for (const name of await both[0].readdir('/second')) await same((fs) => fs.readdir(`/second/${name}`));
  for (let index = 0; index < FILE_COUNT * 1.25; index += 50) {
    await same(async (fs) => {
      const { mode, uid, gid, mtimeMs } = await fs.stat(`/second${filePath(index)}`);
      return [mode, uid, gid, mtimeMs, await fs.readFile(`/second${filePath(index)}`)];
    });
  }
  for (const fs of both) await fs.unmount();
}

async function measure(scratch) {
  await withFreshMount(await manyFilesImage(FILE_COUNT), async (mounted) => {
    for (const [name, ...snapshots] of STREAMS) await linuxSend(mounted, join(scratch, name), ...snapshots);
  });
  const newImage = (name) => mkfsBtrfs(makeSparseFile(join(scratch, name), '8G'), ['--metadata', 'single']);
  const [ours, theirs] = [await newImage('ours.img'), await newImage('linux.img')];
  const linux = {};
  await withLinuxMount(theirs, 'noatime', async (mounted) => {
    for (const [name] of STREAMS) {
      linux[name] = await timed(async () => {
        await btrfs('receive', '-q', '-f', join(scratch, name), mounted);
        await btrfs('filesystem', 'sync', mounted);
      });
    }
  });
  const results = {};
  for (const [name] of STREAMS) results[name] = await replicate('receive', ours, join(scratch, name));
  await requireSame([ours, theirs]);
  for (const [name] of STREAMS) reportJob(`${name} receive`, results[name], linux[name]);
}

if (linuxCanMount('receive')) await withScratch(measure);
