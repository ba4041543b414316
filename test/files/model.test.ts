// Random writes, snapshots, deletes and remounts, against maps of buffers.
import { assertInvariants } from 'btrfs-ts/testing';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { writeAt } from '../support/file-tree.js';
import { holds } from '../support/property.js';
import { finish, mountForTest, newVolume, noise, prose } from '../support/volume.js';

const SOURCE = Buffer.concat([noise(150_000), prose(300_000)]);
const length = fc.oneof(fc.nat(3000), fc.nat(150_000), fc.constantFrom(4096, 8192, 131_072));
const command = (name, fields = {}) => fc.record({ name: fc.constant(name), where: fc.nat(), ...fields });
const file = fc.nat(5);
const commands = fc.array(
  fc.oneof(
    { weight: 5, arbitrary: command('write', { file, position: length, length, from: fc.nat(300_000) }) },
    { weight: 2, arbitrary: command('replace', { file, length, from: fc.nat(300_000) }) },
    { weight: 3, arbitrary: command('snapshot') },
    command('truncate', { file, length }),
    command('unlink', { file }),
    command('addMany', { first: fc.nat(300), count: fc.nat(300) }),
    command('unlinkMany', { first: fc.nat(300), count: fc.nat(300) }),
    command('deleteSubvolume'),
    command('clean'),
    command('sync'),
    command('remount'),
  ),
  { minLength: 10, maxLength: 40, size: 'max' },
);

const resized = (data, size) => Buffer.concat([data ?? Buffer.alloc(0)], size);

class Run {
  /** Each subvolume's files, by its path. */
  subvolumes = new Map([['/0', new Map()]]);
  made = 1;

  async write({ top, files }, { file, position, length, from }) {
    const data = SOURCE.subarray(from, from + length);
    await writeAt(this.fs, `${top}/${file}`, position, data);
    const next = resized(
      files.get(`${file}`),
      Math.max(files.get(`${file}`)?.length ?? 0, length && position + length),
    );
    if (length > 0) data.copy(next, position);
    files.set(`${file}`, next);
  }

  async replace({ top, files }, { file, length, from }) {
    files.set(`${file}`, SOURCE.subarray(from, from + length));
    await this.fs.writeFile(`${top}/${file}`, files.get(`${file}`));
  }

  async truncate({ top, files }, { file, length }) {
    if (!files.has(`${file}`)) return;
    await this.fs.truncate(`${top}/${file}`, length);
    files.set(`${file}`, resized(files.get(`${file}`), length));
  }

  async unlink({ top, files }, { file }) {
    if (files.delete(`${file}`)) await this.fs.unlink(`${top}/${file}`);
  }

  async addMany(place, { first, count }) {
    for (let n = first; n < first + count; n++) {
      await this.replace(place, { file: `many ${n}`, length: n % 5 === 0 ? 4096 : 1800, from: n });
    }
  }

  async unlinkMany(place, { first, count }) {
    for (let n = first; n < first + count; n++) await this.unlink(place, { file: `many ${n}` });
  }

  async snapshot({ top, files }) {
    const path = `/${this.made++}`;
    await this.fs.subvolumes.snapshot(top, path);
    this.subvolumes.set(path, new Map(files));
  }

  async deleteSubvolume({ top }) {
    if (this.subvolumes.size > 1 && this.subvolumes.delete(top)) await this.fs.subvolumes.delete(top);
  }

  clean() {
    return this.fs.subvolumes.sync();
  }

  sync() {
    return this.fs.sync();
  }

  async remount() {
    await this.fs.unmount();
    this.fs = await mountForTest(this.device, this.options);
  }

  async expectEqual() {
    expect((await this.fs.subvolumes.list()).map(({ path }) => path).sort()).toEqual(
      [...this.subvolumes.keys()].sort(),
    );
    for (const [top, files] of this.subvolumes) {
      expect((await this.fs.readdir(top)).sort()).toEqual([...files.keys()].sort());
      for (const [name, data] of files) {
        if (!data.equals(await this.fs.readFile(`${top}/${name}`))) throw new Error(`${top}/${name} differs`);
      }
    }
  }
}

it('holds what the model holds, and counts every reference right', async () => {
  const features = fc.record({ skinnyMetadata: fc.boolean(), noHoles: fc.boolean(), freeSpaceTree: fc.boolean() });
  const options = fc.record({ compress: fc.constantFrom('no', 'lzo'), cacheSize: fc.constantFrom(0, '64M') });
  const property = fc.asyncProperty(commands, features, options, async (list, features, options) => {
    const run = Object.assign(new Run(), await newVolume({ format: { nodeSize: '4K', features }, options }), {
      options,
    });
    await run.fs.subvolumes.create('/0');
    for (const command of list) {
      const [top, files] = [...run.subvolumes][command.where % run.subvolumes.size];
      await run[command.name]({ top, files }, command);
    }
    await run.expectEqual();
    await assertInvariants(run.fs);
    await run.remount();
    await run.expectEqual();
    await finish(run.fs, run.device);
  });
  await holds(property, 15);
});
