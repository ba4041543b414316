import { BtrfsError, OverlayDevice } from 'btrfs-ts';
import fc from 'fast-check';
import { beforeAll, describe, expect, it } from 'vitest';
import { indexUuid } from '../../../src/files/subvolume/links.js';
import { ItemType } from '../../../src/format/constants.js';
import { Attribute, Command, commandCrc, STREAM_HEADER_SIZE } from '../../../src/format/send-stream.js';
import { StreamWriter } from '../../../src/jobs/send/stream-writer.js';
import { holds } from '../../support/property.js';
import { asEditor } from '../../support/tasks.js';
import { finish, mountForTest, newVolume, noise, prose, withVolume } from '../../support/volume.js';
import { edit } from './hard-cases.js';
import { collect, describeTree } from './trees.js';

let full, incremental, expected, parentUuid;

beforeAll(() =>
  withVolume({ options: { compress: 'zstd' } }, async (fs) => {
    await fs.subvolumes.create('/live');
    await fs.mkdir('/live/a/b', { recursive: true });
    await fs.writeFile('/live/a/text', prose(20_000));
    await fs.writeFile('/live/a/b/noise', noise(9000));
    await fs.symlink('/outside', '/live/link');
    await fs.setxattr('/live/a', 'user.old', 'value');
    parentUuid = (await fs.subvolumes.snapshot('/live', '/0', { readOnly: true })).uuid;
    await fs.rename('/live/a/b', '/live/b');
    await fs.link('/live/b/noise', '/live/again');
    await fs.copyFile('/live/a/text', '/live/clone');
    await fs.removexattr('/live/a', 'user.old');
    await fs.rm('/live/link');
    await fs.mknod('/live/device', 0o020600, { major: 300, minor: 70_000 });
    await edit(fs, '/live/again', async (file) => {
      await file.punchHole(0, 4096);
      await file.allocate(16_384, 8192);
      await file.write(prose(12_288), 0, undefined, 32_768);
    });
    await fs.subvolumes.snapshot('/live', '/1', { readOnly: true });
    full = await collect(fs.send('/0'));
    incremental = await collect(fs.send('/1', { parent: '/0', compressedData: true }));
    expected = await describeTree(fs, '/1');
  }),
);

/** A stream for a subvolume with the given commands. */
function crafted(add, name = 'made') {
  const out = new StreamWriter(2);
  out.command(Command.SUBVOL, name).bytes(Attribute.UUID, noise(16)).u64(Attribute.CTRANSID, 1);
  add(out);
  out.command(Command.END);
  return out.take();
}

function commandRanges(stream) {
  const ranges = [];
  for (let at = STREAM_HEADER_SIZE; at < stream.length;) ranges.push([at, (at += 10 + stream.readUInt32LE(at))]);
  return ranges;
}

async function expectRefused(fs, stream, message) {
  const before = [await fs.readdir('/'), await fs.subvolumes.list()];
  await expect(fs.receive(stream, '/')).rejects.toThrow(message);
  expect([await fs.readdir('/'), await fs.subvolumes.list()]).toEqual(before);
}

describe('receive', () => {
  it('takes streams in a row, cut anywhere, from a source that reuses its buffer', () =>
    withVolume({}, async (fs) => {
      const both = Buffer.concat([full, incremental]);
      for (const size of [1, 7, 4099, both.length]) {
        await fs.mkdir(`/${size}`);
        const chunks = function* (buffer = Buffer.alloc(size)) {
          for (let at = 0; at < both.length; at += size)
            yield* [buffer.subarray(0, both.copy(buffer, 0, at)), Buffer.alloc(0)];
        };
        const received = await fs.receive(chunks(), `/${size}`);
        expect(received).toMatchObject([
          { path: `/${size}/0`, readOnly: true, receivedUuid: parentUuid },
          { path: `/${size}/1` },
        ]);
        expect(await describeTree(fs, `/${size}/1`)).toEqual(expected);
      }
    }));

  it('refuses a bad stream with the cause, and leaves nothing behind', () =>
    withVolume({}, async (fs) => {
      await fs.sync();
      const { bfree } = await fs.statfs('/');
      const changed = (at, value) => Buffer.from(full).fill(value, at, at + 1);
      await expectRefused(fs, [], /the stream is empty/);
      await expectRefused(fs, prose(100), /not a btrfs send stream/);
      await expectRefused(fs, changed(13, 3), /ENOTSUP: the stream has version 3/);
      await expectRefused(fs, changed(5000, full[5000] ^ 1), /EIO: .*bad CRC/);
      await expectRefused(fs, changed(20, 0x7f), /claims \d+ bytes/);
      await expectRefused(fs, incremental, new RegExp(`ENOENT: the stream's parent.*${parentUuid}.*receive it first`));
      await expectRefused(
        fs,
        crafted((out) => out.command(99, 'x')),
        /unknown command 99/,
      );
      await expectRefused(
        fs,
        crafted((out) => out.command(Command.MKFILE)),
        /path is missing \(in the mkfile command\)/,
      );
      await expectRefused(
        fs,
        crafted((out) => out.command(Command.UNLINK, 'x')),
        /ENOENT.*unlink command for 'x'/,
      );
      await expectRefused(
        fs,
        crafted((out) => out.command(Command.UPDATE_EXTENT, '')),
        /--no-data/,
      );
      await expectRefused(fs, ['text'], /each chunk of the stream must be a Uint8Array/);
      await expectRefused(fs, 'text', /stream must be an iterable/);
      for (const [start] of commandRanges(full)) {
        for (const end of [start, start + 5]) await expectRefused(fs, full.subarray(0, end), /cut short/);
      }
      await fs.subvolumes.sync();
      expect((await fs.statfs('/')).bfree).toBe(bfree);
    }));

  it('keeps the streams before a bad one, and refuses a taken name, a changed parent and a bad directory', () =>
    withVolume({}, async (fs) => {
      await expect(fs.receive([full, incremental.subarray(0, 200)], '/')).rejects.toThrow(/cut short/);
      expect(await fs.readdir('/')).toEqual(['0']);
      await expectRefused(fs, full, /EEXIST/);
      await expect(fs.receive(full, '/lost')).rejects.toMatchObject({ code: 'ENOENT', syscall: 'receive' });
      await expect(fs.receive(full, '/0/a/text')).rejects.toMatchObject({ code: 'ENOTDIR' });
      await expect(fs.receive(full, '/0')).rejects.toMatchObject({ code: 'EROFS' });
      await fs.subvolumes.setReadOnly('/0', false);
      await expectRefused(fs, incremental, /ENOENT: the stream's parent/);
    }));

  it('lets no path reach outside the subvolume', () =>
    withVolume({}, async (fs) => {
      await fs.mkdir('/outside');
      await fs.writeFile('/outside/secret', noise(4096));
      await fs.subvolumes.create('/source');
      await fs.subvolumes.create('/source/nested');
      await fs.writeFile('/source/nested/secret', noise(4096));
      await fs.subvolumes.setReadOnly('/source', true);
      const sourceUuid = Buffer.from((await fs.subvolumes.get('/source')).uuid.replaceAll('-', ''), 'hex');
      const before = await describeTree(fs, '/outside');
      const clone = (out, path, uuid) =>
        out
          .command(Command.CLONE, 'file')
          .u64(Attribute.FILE_OFFSET, 0)
          .u64(Attribute.CLONE_LENGTH, 4096)
          .bytes(Attribute.CLONE_UUID, uuid)
          .u64(Attribute.CLONE_CTRANSID, 1)
          .path(Attribute.CLONE_PATH, path)
          .u64(Attribute.CLONE_OFFSET, 0);
      const attempts = [
        (out, path) => out.command(Command.MKFILE, `${path}-new`),
        (out, path) => out.command(Command.UNLINK, path),
        (out, path) => out.command(Command.RENAME, path).path(Attribute.PATH_TO, 'taken'),
        (out, path) => out.command(Command.RENAME, 'file').path(Attribute.PATH_TO, path),
        (out, path) => out.command(Command.LINK, 'taken').path(Attribute.PATH_LINK, path),
        (out, path) => out.command(Command.TRUNCATE, path).u64(Attribute.SIZE, 0),
        (out, path) => out.command(Command.CHMOD, path).u64(Attribute.MODE, 0),
        (out, path) => clone(out, path, noise(16)),
      ];
      const after = (attempt, path) =>
        crafted((out) => {
          out.command(Command.SYMLINK, 'link').path(Attribute.PATH_LINK, '/outside');
          out.command(Command.SYMLINK, 'last').path(Attribute.PATH_LINK, '/outside/secret');
          out.command(Command.MKDIR, 'dir').command(Command.MKFILE, 'file');
          attempt(out, path);
        });
      for (const path of ['../outside/secret', '/outside/secret', 'dir/../../outside/secret', 'link/secret']) {
        for (const attempt of attempts) await expectRefused(fs, after(attempt, path), /EINVAL: a path in a stream/);
      }
      for (const attempt of attempts.slice(-3)) await expectRefused(fs, after(attempt, 'last'), /EINVAL/);
      await expectRefused(
        fs,
        after((out, path) => clone(out, path, sourceUuid), 'nested/secret'),
        /another subvolume/,
      );
      for (const name of ['..', '../x', 'outside/x', ''])
        await expectRefused(
          fs,
          crafted(() => {}, name),
          /must stay inside/,
        );
      expect(await describeTree(fs, '/outside')).toEqual(before);
    }));

  it('shows nothing until it is whole, outlives a rollback, and leaves nothing after a crash', async () => {
    const { fs, device } = await newVolume();
    async function* interrupted() {
      yield full.subarray(0, full.length - 500);
      await fs.sync();
      expect([await fs.readdir('/'), await fs.subvolumes.list()]).toEqual([[], []]);
      const crashed = new OverlayDevice(device);
      const restarted = await mountForTest(crashed);
      await restarted.subvolumes.sync();
      expect(await restarted.readdir('/')).toEqual([]);
      expect((await restarted.statfs('/')).bfree).toBeGreaterThan((await fs.statfs('/')).bfree);
      await finish(restarted, crashed);
      await fs.subvolumes.sync();
      await fs.balance();
      const tx = await fs.begin();
      await tx.mkdir('/undone');
      await tx.rollback();
      yield* [full.subarray(full.length - 500), incremental];
    }
    await fs.quotas.enable();
    const [, { id }] = await fs.receive(interrupted(), '/');
    expect(await describeTree(fs, '/1')).toEqual(expected);
    expect((await fs.quotas.list()).find((group) => group.id === `0/${id}`).referenced).toBeGreaterThan(20_000);
    await finish(fs, device);
  });

  it('fails alone when it is cancelled, its source fails, or the volume fills up', () =>
    withVolume({ size: '32M' }, async (fs) => {
      const controller = new AbortController();
      async function* after(trouble) {
        yield full.subarray(0, 3000);
        await trouble();
      }
      const stuck = after(() => new Promise(() => controller.abort()));
      await expect(fs.receive(stuck, '/', { signal: controller.signal })).rejects.toMatchObject({ name: 'AbortError' });
      await expectRefused(
        fs,
        after(() => Promise.reject(new Error('cable cut'))),
        /EIO: reading the stream failed: cable cut/,
      );
      const large = crafted((out) => {
        out.command(Command.MKFILE, 'file');
        for (let at = 0; at < 40 << 20; at += 1 << 20)
          out
            .command(Command.WRITE, 'file')
            .u64(Attribute.FILE_OFFSET, at)
            .data(1 << 20);
      });
      await expectRefused(fs, large, /ENOSPC/);
      const progress = [];
      await fs.receive(full, '/', { onProgress: ({ done }) => progress.push(done) });
      expect(progress.at(-1)).toBe(full.length);
    }));

  it('takes or cleanly refuses any mangled stream, and the volume stays sound', () =>
    withVolume({}, async (fs) => {
      await fs.receive(full, '/');
      const number = fc.noBias(fc.nat(1 << 20));
      const mangling = fc.tuple(
        fc.noBias(fc.constantFrom('byte', 'byte', 'type', 'drop', 'repeat', 'move', 'unsealed')),
        number,
        number,
        number,
      );
      const outcomes = new Set();
      let runs = 0;
      const property = fc.asyncProperty(
        fc.boolean(),
        fc.array(mangling, { minLength: 1, maxLength: 3 }),
        async (whole, manglings) => {
          const stream = whole ? full : incremental;
          const commands = commandRanges(stream).map(([start, end]) => Buffer.from(stream.subarray(start, end)));
          for (const [kind, which, where, value] of manglings) {
            const index = which % commands.length;
            const command = commands[index];
            if (kind === 'drop' || kind === 'move') commands.splice(index, 1);
            if (kind === 'repeat' || kind === 'move') commands.splice(where % commands.length, 0, command);
            if (kind === 'type') command[4] = value % 27;
            if (kind === 'byte' || kind === 'unsealed')
              command[where % Math.min(command.length, 100)] = value % 2 ? value >> 1 : 16;
            if (kind !== 'unsealed') command.writeUInt32LE(commandCrc(command, 0, command.length), 6);
          }
          const directory = `/run-${runs++}`;
          await fs.mkdir(directory);
          const outcome = await fs.receive([stream.subarray(0, STREAM_HEADER_SIZE), ...commands], directory).then(
            () => 'received',
            (error) => (expect(error).toBeInstanceOf(BtrfsError), error.code),
          );
          outcomes.add(outcome);
          expect(fs.readOnly).toBe(false);
          // Most go again, so that the next run finds the true parent. Some stay for the checkers.
          if (whole || runs % 10)
            for (const name of await fs.readdir(directory)) await fs.subvolumes.delete(`${directory}/${name}`);
        },
      );
      await holds(property, 400);
      expect([...outcomes]).toEqual(expect.arrayContaining(['received', 'EINVAL', 'EIO', 'ENOENT', 'EEXIST']));
    }));
});

it('refuses one more copy of a subvolume than the UUID tree can list, and stays writable', async () => {
  const { fs } = await newVolume({ format: { nodeSize: 4096 } });
  await asEditor(fs, function* ({ forest }) {
    const uuid = Buffer.from(parentUuid.replaceAll('-', ''), 'hex');
    for (let id = 1000; id < 1495; id++) yield* indexUuid(forest, uuid, ItemType.UUID_RECEIVED_SUBVOL, id, true);
  });
  await fs.mkdir('/last');
  await fs.receive(full, '/last');
  await expect(fs.receive(full, '/')).rejects.toMatchObject({ code: 'EOVERFLOW' });
  await fs.writeFile('/file', 'still writable');
  expect(await fs.readdir('/')).toEqual(['file', 'last']);
  await fs.unmount();
});
