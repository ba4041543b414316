import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { SeededRandom } from '../../src/base/random.js';
import { stripeSize } from '../../src/format/chunk.js';
import { holds } from '../support/property.js';
import {
  CLEAN,
  chunksOf,
  expectFiles,
  expectFilesOn,
  findSectors,
  holdsMetadata,
  newArray,
  sampleFiles,
  SECTOR,
  SHAPES,
  subsets,
  unplug,
  writeFiles,
  writtenSectors,
} from '../support/raid.js';
import { finish, mountForTest, noise } from '../support/volume.js';

/** Damages random sectors of every device, but never more of those that guard each other than the profile bears. */
async function decay(disks, random, density) {
  const written = disks.map((disk) => new Set(writtenSectors(disk)));
  for (const chunk of await chunksOf(disks)) {
    const { stripes, profile } = chunk;
    const width = profile.parity > 0 ? stripes.length : profile.copies;
    for (let first = 0; first < stripes.length; first += width) {
      const group = stripes.slice(first, first + width);
      for (let at = 0; at < stripeSize(chunk); at += SECTOR) {
        if (!group.some(({ deviceId, offset }) => written[deviceId - 1].has(offset + at))) continue;
        if (!random.chance(density)) continue;
        const victims = Array.from({ length: Math.max(profile.tolerance, 1) }, () => group[random.below(width)]);
        for (const { deviceId, offset } of new Set(victims)) disks[deviceId - 1].flipBit(offset + at, SECTOR);
      }
    }
  }
}

async function withOneFile(profile, settings) {
  const array = await newArray(profile, settings);
  const bytes = noise(256 << 10);
  const files = await writeFiles(array.fs, new Map([['/a', bytes]]));
  return { ...array, files, bytes, places: await findSectors(array.disks, bytes.subarray(SECTOR)) };
}

describe('damage within the redundancy', () => {
  it.each(['dup', 'raid1', 'raid1c3', 'raid1c4', 'raid10', 'raid5', 'raid6'])(
    '%s gives right bytes, and one scrub mends all',
    async (profile) => {
      const { fs, disks: sound } = await newArray(profile);
      const files = new Map([...(await writeFiles(fs, sampleFiles(1))), ...(await writeFiles(fs, sampleFiles(2)))]);
      await fs.unmount();
      const property = fc.asyncProperty(
        fc.nat(),
        fc.constantFrom(0.1, 1),
        fc.boolean(),
        async (seed, density, readFirst) => {
          const disks = sound.map((disk) => disk.clone({ seed, reorder: true }));
          await decay(disks, new SeededRandom(seed), density);
          await expectFilesOn(disks, files);
          const healing = await mountForTest(disks);
          if (readFirst) await expectFiles(healing, files);
          const found = await healing.scrub();
          expect(found).toMatchObject({ uncorrectable: 0, correctable: 0, files: [] });
          if (!readFirst) expect(found.corrected).toBeGreaterThan(0);
          expect(await healing.scrub()).toMatchObject(CLEAN);
          await healing.unmount();
          await expectFilesOn(disks.slice(SHAPES[profile].tolerance), files);
        },
      );
      await holds(property, 2, { endOnFailure: true });
    },
  );

  it.each(['raid1', 'raid10', 'raid5', 'raid6'])('%s works on while a device fails and lies', async (profile) => {
    const property = fc.asyncProperty(fc.nat(), async (seed) => {
      const { fs, disks } = await newArray(profile, {
        disk: { seed, reorder: true },
        options: { readPolicy: 'round-robin' },
      });
      const bad = disks[seed % disks.length];
      bad.setFaults({
        failRead: 0.1,
        corruptRead: 0.1,
        failWrite: 0.1,
        corruptWrite: 0.1,
        loseWrite: 0.1,
        failFlush: 0.05,
      });
      const files = new Map();
      for (let round = 1; round <= 3; round++) {
        for (const [path, bytes] of await writeFiles(fs, sampleFiles(round))) files.set(path, bytes);
        await expectFiles(fs, files);
      }
      bad.setFaults();
      expect(await fs.scrub()).toMatchObject({ uncorrectable: 0, correctable: 0 });
      expect(await fs.scrub()).toMatchObject(CLEAN);
      await fs.unmount();
      await expectFilesOn(
        disks.filter((disk) => disk !== disks[(seed + 1) % disks.length]),
        files,
      );
    });
    await holds(property, 1, { endOnFailure: true });
  });

  it('tries the other parity when a rebuild is wrong', async () => {
    const { fs, disks, files } = await withOneFile('raid6', { count: 5 });
    await fs.unmount();
    for (const [missing, rotten] of subsets([0, 1, 2, 3, 4], 2)) {
      const copies = disks.map((disk) => disk.clone());
      for (const offset of writtenSectors(copies[rotten])) copies[rotten].flipBit(offset, SECTOR);
      await expectFilesOn(copies.toSpliced(missing, 1), files);
    }
  });

  it('does not take a damaged column into the parity of a partial write', async () => {
    const { fs, disks } = await newArray('raid5', { format: { metadata: 'raid1' } });
    const [first, second] = [noise(64 << 10, 1), noise(64 << 10, 2)];
    const file = await fs.open('/a', 'w');
    await file.allocate(0, 128 << 10);
    await file.write(first, 0, first.length, 0);
    await fs.sync();
    const [{ disk, offset }] = await findSectors(disks, first);
    disk.flipBit(offset, SECTOR);
    await file.write(second, 0, second.length, first.length);
    await file.close();
    await finish(fs, disks);
    await expectFilesOn(
      disks.filter((other) => other !== disk),
      new Map([['/a', Buffer.concat([first, second])]]),
    );
  });
});

describe('repairs', () => {
  it('are written back, reported, and counted on disk', async () => {
    const repairs = [];
    const options = { readPolicy: 'devid:2', onRepair: (repair) => repairs.push(repair) };
    const { fs, disks, files, places } = await withOneFile('raid1', { options });
    const [, { disk, offset }] = places;
    disk.flipBit(offset, SECTOR);
    await expectFiles(fs, files);
    await expectFiles(fs, files);
    expect(repairs).toMatchObject([{ device: 2, offset, length: SECTOR, cause: 'corruption', written: true }]);
    disk.inject('failRead');
    await expectFiles(fs, files);
    expect(repairs.slice(1)).toMatchObject([{ device: 2, cause: 'read', written: true }]);
    disk.inject('failWrite');
    disk.inject('failFlush');
    await writeFiles(fs, sampleFiles());
    await fs.scrub();
    const counted = await fs.devices.stats();
    expect(counted[0]).toEqual({ id: 1, read: 0, write: 0, flush: 0, corruption: 0, generation: 0 });
    expect(counted[1]).toMatchObject({ id: 2, read: 1, write: 1, flush: 1 });
    expect(counted[1].corruption).toBeGreaterThan(0);
    await fs.unmount();
    let again = await mountForTest(disks);
    expect(await again.devices.stats({ reset: true })).toEqual(counted);
    await again.unmount();
    again = await mountForTest(disks);
    expect((await again.devices.stats())[1]).toEqual({ ...counted[0], id: 2 });
    await finish(again, disks);
  });

  it('are not written on a read-only mount, and a listener that throws fails nothing', async () => {
    const { fs, disks, files, places } = await withOneFile('raid5');
    await fs.unmount();
    places[0].disk.flipBit(places[0].offset, SECTOR);
    const [repairs, writes] = [[], disks.map(({ counts }) => counts.writes)];
    const onRepair = (repair) => {
      repairs.push(repair);
      throw new Error('a bug of the embedder');
    };
    const errors = [];
    const onError = ({ reason }) => errors.push(reason);
    const readOnly = await mountForTest(disks, { readOnly: true, onRepair, onError });
    await expectFiles(readOnly, files);
    expect(await readOnly.scrub()).toMatchObject({ correctable: 1, corrected: 0 });
    await readOnly.unmount();
    expect(repairs).toMatchObject([{ device: places[0].id, written: false }]);
    expect(errors).toEqual(['onRepair failed: a bug of the embedder']);
    expect(disks.map(({ counts }) => counts.writes)).toEqual(writes);
  });

  it('notice tree blocks whose writes were lost, by their generation', async () => {
    const { fs, disks } = await newArray('raid1');
    for (let i = 0; i < 40; i++) await writeFiles(fs, new Map([['/a', noise(100, i)]]));
    await fs.unmount();
    const old = disks[1].clone();
    const later = await mountForTest(disks);
    const files = await writeFiles(later, sampleFiles());
    await later.unmount();
    const [chunks, sector] = [await chunksOf(disks), new Uint8Array(SECTOR)];
    for (const offset of writtenSectors(old).filter((at) => holdsMetadata(chunks, 2, at))) {
      await old.read(sector, offset);
      await disks[1].write(sector, offset);
    }
    const healing = await mountForTest(disks, { readPolicy: 'devid:2' });
    await expectFiles(healing, files);
    expect((await healing.devices.stats())[1].generation).toBeGreaterThan(0);
    await healing.scrub();
    await finish(healing, disks);
  });

  it('fail with EIO when no copy is good, for that file alone', async () => {
    const { fs, places } = await withOneFile('raid1');
    const others = await writeFiles(fs, sampleFiles(7));
    for (const { disk, offset } of places) disk.flipBit(offset, SECTOR);
    await expect(fs.readFile('/a')).rejects.toMatchObject({ code: 'EIO' });
    await expectFiles(fs, others);
    await fs.rm('/a');
    await finish(
      fs,
      places.map(({ disk }) => disk),
    );
  });
});

describe('read policy', () => {
  async function readsOf(fs, disks, times = 40) {
    const [file, before] = [await fs.open('/a'), disks.map(({ counts }) => counts.reads)];
    for (let i = 0; i < times; i++) await file.read(Buffer.alloc(SECTOR), 0, SECTOR, ((i * 37) % 64) * SECTOR);
    await file.close();
    return disks.map(({ counts }, i) => counts.reads - before[i]);
  }

  it('picks the mirror, is listed, and changes while mounted', async () => {
    const { fs, disks } = await withOneFile('raid1');
    expect(fs.devices.readPolicies()).toBe('[pid] round-robin devid latency');
    expect((await readsOf(fs, disks)).toSorted()).toEqual([0, 40]);
    for (const [readPolicy, reads, list] of [
      [' devid:1\n', [40, 0], 'pid round-robin [devid:1] latency'],
      ['devid:2', [0, 40], 'pid round-robin [devid:2] latency'],
      ['round-robin ', [20, 20], 'pid [round-robin] devid latency'],
    ]) {
      await fs.remount({ readPolicy });
      expect([await readsOf(fs, disks), fs.devices.readPolicies()]).toEqual([reads, list]);
    }
    for (const readPolicy of ['', 'PID', 'pid x', 'round robin', 'devid', 'devid:', 'devid:-1', 'latency:1', 1]) {
      await expect(fs.remount({ readPolicy })).rejects.toThrow('pid, round-robin, devid:N or latency');
    }
    await expect(fs.remount({ readPolicy: 'devid:3' })).rejects.toThrow(/no device 3: its devices are 1, 2/);
    expect(fs.devices.readPolicies()).toContain('[round-robin]');
    await finish(fs, disks);
  });

  it.each([0, 1])('follows the response time when device %i is slow', async (slow) => {
    const { fs, disks } = await withOneFile('raid1');
    await fs.unmount();
    const timed = disks.map((disk, i) => disk.clone({ latency: i === slow ? 100 : 0 }));
    const mounted = await mountForTest(timed, { readOnly: true, readPolicy: 'latency' });
    expect((await readsOf(mounted, timed))[slow]).toBeLessThan(8);
    await mounted.unmount();
  });

  it('turns away from a device that has stopped answering', async () => {
    const { fs, disks } = await withOneFile('raid1', { options: { readPolicy: 'devid:1' } });
    unplug(disks[0]);
    const [failed, served] = await readsOf(fs, disks);
    expect([failed <= 3, served]).toEqual([true, 40]);
    disks[0].setFaults();
    await fs.scrub();
    expect(await readsOf(fs, disks)).toEqual([40, 0]);
    await finish(fs, disks);
  });
});
