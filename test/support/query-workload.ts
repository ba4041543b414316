// Random file operations that make every kind of backref, on trees of three levels.

import fc from 'fast-check';
import { contextOf } from '../../src/api/context.js';
import { asWriter } from './tasks.js';
import { newVolume, noise, prose } from './volume.js';

export const SECTOR = 4096;
export const FILES = ['a', 'b', 'c', 'wide'];
const WIDE_SECTORS = 400;

const choice = fc.nat(1000);
const sector = fc.oneof(fc.nat(48), fc.nat(WIDE_SECTORS));
const sectors = fc.integer({ min: 1, max: 48 });
const step = (weight, kind, fields = {}) => ({
  weight,
  arbitrary: fc.record({ kind: fc.constant(kind), in: choice, file: fc.constantFrom(...FILES), ...fields }),
});

export const steps = fc.array(
  fc.oneof(
    step(6, 'write', { sector, sectors, compressible: fc.boolean() }),
    step(2, 'punch', { sector, sectors }),
    step(1, 'allocate', { sector, sectors }),
    step(4, 'reflink', { sector, sectors, from: choice, source: fc.constantFrom(...FILES), at: sector }),
    step(1, 'replace'),
    step(1, 'touch', { which: choice }),
    step(3, 'snapshot'),
    step(2, 'delete'),
    step(1, 'sync'),
    step(1, 'defrag'),
  ),
  { minLength: 12, maxLength: 36, size: 'max' },
);

/** With small nodes, this subvolume has so much in it that snapshots share interior nodes. */
export async function fillDeep(fs) {
  await fs.subvolumes.create('/s0');
  for (const [index, name] of FILES.entries()) {
    await fs.writeFile(`/s0/${name}`, noise(name === 'wide' ? WIDE_SECTORS * SECTOR : 40 * SECTOR, index));
    for (let i = 0; i < 40; i++) await fs.writeFile(`/s0/filler-${index * 40 + i}`, noise(2000, i));
  }
  await fs.sync();
  const wide = await fs.open('/s0/wide', 'r+');
  for (let i = 1; i < WIDE_SECTORS; i += 4) await wide.punchHole(i * SECTOR, SECTOR);
  await wide.close();
}

export async function deepVolume(format = {}) {
  const { fs, device } = await newVolume({ format: { nodeSize: 4096, ...format }, options: { compress: 'lzo' } });
  await fillDeep(fs);
  return { fs, device, subvolumes: ['/s0'], made: 1 };
}

async function withFile(fs, path, work) {
  const file = await fs.open(path, 'r+');
  await work(file);
  await file.close();
}

export async function apply(volume, step) {
  const { fs, subvolumes } = volume;
  const home = subvolumes[step.in % subvolumes.length];
  const path = `${home}/${step.file}`;
  const [offset, length] = [step.sector * SECTOR, step.sectors * SECTOR];
  switch (step.kind) {
    case 'write':
      return withFile(fs, path, (file) =>
        file.write((step.compressible ? prose : noise)(length, step.in), 0, length, offset),
      );
    case 'punch':
      return withFile(fs, path, (file) => file.punchHole(offset, length));
    case 'allocate':
      return withFile(fs, path, (file) => file.allocate(offset, length, { keepSize: step.in % 2 === 0 }));
    case 'reflink': {
      const source = `${subvolumes[step.from % subvolumes.length]}/${step.source}`;
      const sourceOffset = step.at * SECTOR;
      if (sourceOffset + length > (await fs.stat(source)).size) return;
      if (source === path && Math.abs(sourceOffset - offset) < length) return;
      return fs.reflink(source, path, { sourceOffset, targetOffset: offset, length });
    }
    case 'replace':
      await fs.unlink(path);
      return fs.writeFile(path, prose(step.in * 8));
    case 'touch':
      return fs.chmod(`${home}/filler-${step.which % 160}`, 0o600);
    case 'snapshot':
      subvolumes.push(`/s${volume.made++}`);
      return fs.subvolumes.snapshot(home, subvolumes.at(-1), { quotaGroups: step.quotaGroups });
    case 'delete':
      if (subvolumes.length === 1) return;
      subvolumes.splice(subvolumes.indexOf(home), 1);
      return fs.subvolumes.delete(home);
    case 'defrag':
      return fs.defrag?.(path);
    default:
      return fs.sync();
  }
}

/** Writes dirty data back and drops deleted subvolumes, but neither commits nor runs the delayed refs. */
export function quiesce(fs) {
  const { cleaner } = contextOf(fs).mount;
  return asWriter(fs, function* (writer) {
    yield* writer.state.flush(writer);
    while (yield* cleaner.step(writer));
  });
}
