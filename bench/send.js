// Sends 500,000 files of 2,000 bytes, then a quarter more and one in 50 changed, to /dev/null, beside `btrfs send`. The
// image file is cached, and each side mounts it anew. First the file data in both sides' streams is compared. Readahead
// is measured on 10,000 such files with every read delayed by a 2 ms timer, and on 100,000 from the cached file, as
// the median of nine pairs of runs.
import { deepEqual, equal } from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Attribute, Command } from '../dist/format/send-stream.js';
import { mount } from '../dist/index.js';
import { StreamParser } from '../dist/jobs/receive/parser.js';
import { FileDevice, openImage } from '../dist/node/index.js';
import { FILE_COUNT, filePath, linuxSend, manyFilesImage, STREAMS, withFreshMount } from './support/many-files.js';
import { replicate, reportJob } from './support/replicate.js';
import { best, linuxCanMount, medianPair, report, timed, withScratch } from './support/report.js';

async function summarize(file) {
  const parser = new StreamParser();
  const hash = createHash('sha1');
  let files = 0;
  for await (const chunk of createReadStream(file, { highWaterMark: 1 << 20 })) {
    parser.feed(chunk);
    for (let command; (command = parser.next());) {
      if (command.type === Command.MKFILE) files++;
      if (command.type === Command.WRITE) hash.update(command.bytes(Attribute.DATA));
    }
  }
  parser.finish();
  return { files, data: hash.digest('hex') };
}

async function besideLinux(image, file, [name, ...snapshots]) {
  await withFreshMount(image, (mounted) => linuxSend(mounted, file, ...snapshots));
  const expected = await summarize(file);
  await replicate('send', image, file, ...snapshots);
  deepEqual(await summarize(file), expected);
  const linux = await best(2, () =>
    withFreshMount(image, (mounted) => timed(() => linuxSend(mounted, '/dev/null', ...snapshots))),
  );
  reportJob(`${name} send`, await best(2, () => replicate('send', image, '/dev/null', ...snapshots)), linux);
}

async function countDiffReads(image) {
  const fs = await openImage(image, { readOnly: true });
  const before = (await fs.stats()).cache.misses;
  deepEqual(await fs.diff('/first', '/touched').toArray(), [{ path: filePath(FILE_COUNT / 2), change: 'modified' }]);
  const ours = (await fs.stats()).cache.misses - before;
  await fs.unmount();
  report('diff of one changed file', { ours, theirs: 49, peer: 'the limit', unit: 'tree blocks', atMost: 1 });
}

async function sendAll(device, readahead, consume) {
  const fs = await mount(device, { readOnly: true, readahead });
  const time = await timed(async () => {
    for await (const chunk of fs.send('/first')) consume?.(chunk);
  });
  await fs.unmount();
  return time;
}

async function readaheadOnSlowDevice() {
  const file = await FileDevice.open(await manyFilesImage(10_000), { readOnly: true });
  const read = (into, offset) => sleep(2).then(() => file.read(into, offset));
  const device = { size: file.size, read, write: () => Promise.reject(), flush: async () => {} };
  const chunks = [[], []];
  const theirs = await sendAll(device, false, (chunk) => chunks[0].push(chunk));
  const ours = await sendAll(device, true, (chunk) => chunks[1].push(chunk));
  await file.close();
  equal(Buffer.concat(chunks[0]).compare(Buffer.concat(chunks[1])), 0);
  report('full send at 2 ms of latency', { ours, theirs, peer: 'no readahead', atMost: 1 / 8 });
}

async function readaheadOnCachedFile() {
  const device = await FileDevice.open(await manyFilesImage(100_000), { readOnly: true });
  const times = await medianPair(9, (readahead) => sendAll(device, readahead));
  await device.close();
  report('full send from a cached file', { ...times, peer: 'no readahead', atMost: 1.05 });
}

if (linuxCanMount('send')) {
  const image = await manyFilesImage(FILE_COUNT);
  for (const stream of STREAMS) await withScratch((scratch) => besideLinux(image, join(scratch, 'stream'), stream));
  await countDiffReads(image);
  await readaheadOnSlowDevice();
  await readaheadOnCachedFile();
}
