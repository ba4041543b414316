import { createReadStream } from 'node:fs';
import * as host from 'node:fs/promises';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import {
  btrfs,
  describeWithLinux,
  loadImage,
  mkfsBtrfs,
  run,
  tempDir,
  tempImage,
  withLinuxMount,
} from '../../support/judges.js';
import { runFactor, seed } from '../../support/property.js';
import { finish, mountForTest, newVolume, noise } from '../../support/volume.js';
import { applyEdits, chains, DATA_HEAVY, EVERY_KIND, makeChain, RENAME_HEAVY } from '../../jobs/send/edits.js';
import { snapshotHardCases } from '../../jobs/send/hard-cases.js';
import { describeTree, expectSameSharing } from '../../jobs/send/trees.js';

const MIXED = [...EVERY_KIND, ...RENAME_HEAVY, ...DATA_HEAVY];
const FORMATS = [
  ['version 1', {}, ['--proto', '1'], undefined],
  ['version 2', { version: 2 }, ['--proto', '2'], undefined],
  ...['zstd', 'lzo', 'zlib'].map((name) => [
    `${name} passed through`,
    { compressedData: true },
    ['--compressed-data'],
    name,
  ]),
];

/** One mount serves a long chain better than many serve short ones, so these are drawn and not shrunk. */
const longChain = (kinds, salt, count) =>
  fc
    .sample(chains(kinds, { rounds: 2, edits: 40 }), { seed: seed + salt, numRuns: Math.ceil((count * runFactor) / 2) })
    .flat();

const linuxSend = (mounted, name, parent, file, flags = []) =>
  btrfs('send', '-q', ...flags, ...(parent ? ['-p', `${mounted}/${parent}`] : []), '-f', file, `${mounted}/${name}`);

async function expectSameTrees(copy, original, names) {
  for (const name of names) {
    expect(await describeTree(copy, `/${name}`), name).toEqual(await describeTree(original, `/${name}`));
  }
}

/** Both senders send each snapshot, Linux receives both streams, and we receive Linux's. */
async function crossCheck({ fs, device }, steps, [, options, flags, compress]) {
  const streams = tempDir();
  for (const [name, parent] of steps) {
    await host.writeFile(
      `${streams}/ours-${name}`,
      fs.send(`/${name}`, { ...options, parent: parent && `/${parent}` }),
    );
  }
  await fs.unmount();
  await withLinuxMount(device, 'ro', async (mounted) => {
    for (const [name, parent] of steps) await linuxSend(mounted, name, parent, `${streams}/linux-${name}`, flags);
  });
  const images = { ours: await mkfsBtrfs(tempImage('256M')), linux: await mkfsBtrfs(tempImage('256M')) };
  for (const [sender, image] of Object.entries(images)) {
    await withLinuxMount(image, [], async (mounted) => {
      for (const [name] of steps) await btrfs('receive', '-q', '-f', `${streams}/${sender}-${name}`, mounted);
    });
  }
  const ours = await newVolume();
  for (const [name] of steps) await ours.fs.receive(createReadStream(`${streams}/linux-${name}`), '/');

  const original = await mountForTest(device, { readOnly: true });
  const fromUs = await mountForTest(await loadImage(images.ours), { readOnly: true });
  const fromLinux = await mountForTest(await loadImage(images.linux), { readOnly: true });
  const names = steps.map(([name]) => name);
  await expectSameTrees(fromUs, original, names);
  for (const name of names) {
    const [actual, expected, truth] = await Promise.all(
      [ours.fs, fromLinux, original].map((each) => describeTree(each, `/${name}`)),
    );
    // Linux's stream makes files in the top directory, and leaves that with the receiver's time unless it has changed.
    expected['/'].mtimeNs = actual['/'].mtimeNs;
    // `btrfs receive` loses the set-id bits of a file that gets another owner and keeps its mode. We must not.
    for (const [path, entry] of Object.entries(expected)) entry.mode = truth[path].mode;
    expect(actual, name).toEqual(expected);
  }
  for (const step of compress ? [] : steps) {
    await expectSameSharing(fromUs, original, step.filter(Boolean));
    await expectSameSharing(ours.fs, fromLinux, step.filter(Boolean), original);
  }
  await Promise.all([original, fromUs, fromLinux].map((each) => each.unmount()));
  await finish(ours.fs, ours.device);
}

/** `node:fs/promises`, with the calls of ours that it lacks. */
const linuxFiles = {
  ...host,
  setxattr: (path, name, value) =>
    run('setfattr', ['-n', name, ...(value.length ? ['-v', `0x${value.toString('hex')}`] : []), path]),
  async open(path, flags) {
    const fallocate = (offset, length, ...mode) => run('fallocate', [...mode, '-o', offset, '-l', length, path]);
    return Object.assign(await host.open(path, flags), {
      punchHole: (offset, length) => fallocate(offset, length, '-p'),
      allocate: (offset, length, { keepSize }) => fallocate(offset, length, ...(keepSize ? ['-n'] : [])),
    });
  },
};

describeWithLinux('streams to and from Linux', () => {
  it.each(FORMATS)('carry a chain of random snapshots both ways: %s', async (...format) => {
    const compress = format[3];
    const rounds = longChain(
      compress ? DATA_HEAVY : MIXED,
      FORMATS.findIndex(([name]) => name === format[0]),
      compress ? 2 : 6,
    );
    const steps = rounds.map((_, index) => [`${index}`, index > 0 ? `${index - 1}` : undefined]);
    await crossCheck(await makeChain(rounds, { options: { compress } }), steps, format);
  });

  it.each(FORMATS.slice(0, 2))('carry the hard cases both ways: %s', async (...format) => {
    const volume = await newVolume();
    await snapshotHardCases(volume.fs);
    await crossCheck(volume, [['before'], ['after', 'before']], format);
  });

  it('send what Linux wrote, shared and balanced, with inode numbers that it used again', async () => {
    const kinds = [
      ...RENAME_HEAVY,
      'write',
      'truncate',
      'punch',
      'allocate',
      'copy',
      'copy',
      'chown',
      'setxattr',
      'capability',
    ];
    const rounds = longChain(kinds, 9, 4);
    const image = await mkfsBtrfs(tempImage('256M'), ['--nodesize', '4096']);
    for (const [index, edits] of rounds.entries()) {
      await withLinuxMount(image, 'noatime', async (mounted) => {
        if (index === 0) await btrfs('subvolume', 'create', `${mounted}/live`);
        await applyEdits(linuxFiles, `${mounted}/live`, edits);
        await host.writeFile(`${mounted}/live/last`, noise(5000, index));
        await btrfs('subvolume', 'snapshot', '-r', `${mounted}/live`, `${mounted}/${index}`);
        await host.rm(`${mounted}/live/last`);
        if (index === rounds.length - 1) await btrfs('balance', 'start', '-d', mounted);
      });
    }
    const device = await loadImage(image);
    const steps = rounds.map((_, index) => [`${index}`, index > 0 ? `${index - 1}` : undefined]);
    await crossCheck({ fs: await mountForTest(device, { readOnly: true }), device }, steps, FORMATS[1]);
  });

  it('continue a chain through Linux and back, in both kinds of joined streams', async () => {
    const { fs: origin } = await makeChain(longChain(MIXED, 10, 4).slice(0, 4));
    const streams = tempDir();
    const sendOurs = (fs, name, parent, file) => host.writeFile(`${streams}/${file}`, fs.send(`/${name}`, { parent }));
    // We receive the first, and Linux goes on from that in our image.
    const middle = await newVolume();
    await middle.fs.receive(origin.send('/0'), '/');
    await middle.fs.unmount();
    for (const index of [1, 2, 3]) await sendOurs(origin, index, `/${index - 1}`, `from-origin-${index}`);
    await withLinuxMount(middle.device, [], async (mounted) => {
      for (const index of [1, 2]) await btrfs('receive', '-q', '-f', `${streams}/from-origin-${index}`, mounted);
      const paths = [0, 1, 2].map((index) => `${mounted}/${index}`);
      await btrfs('send', '-q', '-f', `${streams}/joined`, ...paths);
      await btrfs('send', '-q', '-e', '-f', `${streams}/one-end`, ...paths);
    });
    const middleAgain = await mountForTest(middle.device);
    await middleAgain.receive(createReadStream(`${streams}/from-origin-3`), '/');

    const { uuid } = await origin.subvolumes.get('/2');
    for (const file of ['joined', 'one-end']) {
      const { fs, device } = await newVolume();
      const received = await fs.receive(createReadStream(`${streams}/${file}`), '/');
      expect(received.map(({ path }) => path)).toEqual(['/0', '/1', '/2']);
      expect(received[2]).toMatchObject({ readOnly: true, receivedUuid: uuid });
      await fs.receive(middleAgain.send('/3', { parent: '/2' }), '/');
      await expectSameTrees(fs, origin, ['0', '1', '2', '3']);
      await finish(fs, device);
    }
    await origin.unmount();
    await finish(middleAgain, middle.device);
  });
});
