import { describe, expect, it } from 'vitest';
import {
  CLEAN,
  expectFiles,
  expectFilesOn,
  findSectors,
  newArray,
  sampleFiles,
  SECTOR,
  writeFiles,
  writtenSectors,
} from '../support/raid.js';
import { finish, mountForTest, noise } from '../support/volume.js';

const MiB = 1 << 20;

describe('scrub', () => {
  it('finds a bad sector in any copy and in superblocks, and mends only if asked', async () => {
    const { fs, disks } = await newArray('raid1c3', { size: '80M' });
    const bytes = noise(100_000);
    await writeFiles(fs, new Map([['/a', bytes]]));
    const [, second, third] = await findSectors(disks, bytes);
    for (const { disk, offset } of [second, third]) disk.flipBit(offset, SECTOR);
    disks[0].flipBit(64 * MiB, 1000);
    const report = await fs.scrub({ repair: false });
    expect(report).toMatchObject({ correctable: 3, corrected: 0, uncorrectable: 0, running: false });
    expect(report.devices.map(({ correctable }) => correctable)).toEqual([1, 1, 1]);
    expect(await findSectors(disks, bytes)).toHaveLength(1);
    expect(await fs.scrub()).toMatchObject({ corrected: 3, correctable: 0 });
    disks[1].flipBit(65_536, 1000);
    expect(await fs.scrub()).toMatchObject({ corrected: 1, correctable: 0 });
    expect(await fs.scrub()).toMatchObject(CLEAN);
    expect(await findSectors(disks, bytes)).toHaveLength(3);
    await finish(fs, disks);
  });

  it.each([
    ['the first', 65_536],
    ['the second', 64 * MiB],
  ])('counts %s superblock copy once, whichever commit mends it', async (_, offset) => {
    const { fs, disks } = await newArray('dup', { size: '80M' });
    await fs.writeFile('/uncommitted', 'text');
    disks[0].flipBit(offset, 1000);
    expect(await fs.scrub()).toMatchObject({ ...CLEAN, corrected: 1 });
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await fs.unmount();

    disks[0].flipBit(offset, 1000);
    const again = await mountForTest(disks, { readOnly: false });
    expect(await again.scrub()).toMatchObject({ ...CLEAN, corrected: 1 });
    expect(await again.scrub()).toMatchObject(CLEAN);
    await finish(again, disks);
  });

  it.each(['raid5', 'raid6'])('verifies the parity of %s', async (data) => {
    const { fs, disks } = await newArray(data, { format: { metadata: 'raid1' } });
    const [left, right] = [noise(64 << 10, 1), noise(64 << 10, 2)];
    await writeFiles(fs, new Map([['/a', Buffer.concat([left, right])]]));
    const [{ disk, offset, id }] = await findSectors(disks, Buffer.from(left.map((byte, i) => byte ^ right[i])));
    disk.flipBit(offset, SECTOR);
    expect((await fs.scrub()).devices[id - 1]).toMatchObject({ id, corrected: 1 });
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await finish(fs, disks);
  });

  it('blames no device for the parity of preallocated space', async () => {
    const { fs, disks } = await newArray('raid5', { size: '32M', format: { metadata: 'raid1' } });
    const bytes = noise(MiB);
    await writeFiles(fs, new Map([['/gone', bytes]]));
    await fs.rm('/gone');
    await fs.unmount();
    const [{ disk, offset }] = await findSectors(disks, bytes);
    disk.flipBit(offset);
    const again = await mountForTest(disks);
    const file = await again.open('/reserved', 'w');
    await file.allocate(0, MiB);
    await file.close();
    expect(await again.scrub()).toMatchObject({ ...CLEAN, mismatches: 1, unverifiedBytes: MiB });
    expect(await again.scrub()).toMatchObject(CLEAN);
    expect((await again.devices.stats()).map(({ corruption }) => corruption)).toEqual([0, 0, 0]);
    await finish(again, disks);
  });

  it('names what it cannot mend, under every name and in every snapshot', async () => {
    const { fs, disks } = await newArray('raid1');
    const bytes = noise(100_000, 77);
    await fs.subvolumes.create('/work');
    await fs.writeFile('/work/a', bytes);
    await fs.link('/work/a', '/work/link');
    await writeFiles(fs, sampleFiles());
    // This clone shares the extent, but not its damaged sector.
    await fs.writeFile('/tail', '');
    await fs.reflink('/work/a', '/tail', { sourceOffset: 8 * SECTOR, targetOffset: 0, length: SECTOR });
    const { id } = await fs.subvolumes.snapshot('/work', '/monday');
    for (const { disk, offset } of await findSectors(disks, bytes.subarray(SECTOR))) disk.flipBit(offset);
    const result = await fs.scrub();
    expect(result).toMatchObject({ uncorrectable: 2, corrected: 0, damaged: [{ length: SECTOR }] });
    expect(result.files.map(({ path }) => path).sort()).toEqual(['/monday/a', '/monday/link', '/work/a', '/work/link']);
    expect(result.files).toContainEqual({ root: id, inode: (await fs.stat('/monday/a')).ino, path: '/monday/a' });
    await fs.unmount();
  });

  it('goes on past unreadable sectors and a destroyed device', async () => {
    const { fs, disks } = await newArray('raid10');
    const files = await writeFiles(fs, sampleFiles());
    for (const offset of writtenSectors(disks[0])) await disks[0].write(noise(SECTOR, offset), offset);
    disks[0].inject('failRead', { times: 20 });
    expect(await fs.scrub()).toMatchObject({ uncorrectable: 0, correctable: 0 });
    expect(await fs.scrub()).toMatchObject(CLEAN);
    await finish(fs, disks);
    for (const lost of [1, 2, 3]) await expectFilesOn(disks.toSpliced(lost, 1), files);
  });

  it.each(['raid1', 'raid5'])('raises no false alarm on %s beside a writer', async (profile) => {
    const { fs, disks } = await newArray(profile, { disk: { reorder: true } });
    await fs.writeFile('/nocow', '');
    await fs.setFlags('/nocow', { nodatacow: true });
    const file = await fs.open('/nocow', 'r+');
    let writing = true;
    const write = async () => {
      for (let round = 0; round < 8; round++) {
        await file.write(noise(200_000, round), 0, 200_000, 4096 * round);
        await writeFiles(fs, sampleFiles(round % 2));
      }
    };
    const writer = write().finally(() => (writing = false));
    let scrubs = 0;
    for (; writing; scrubs++) expect(await fs.scrub()).toMatchObject(CLEAN);
    await writer;
    expect(scrubs).toBeGreaterThan(1);
    await file.close();
    await finish(fs, disks);
  });

  it('raises no false alarm over a log that a read-only mount shows', async () => {
    const { fs, disks } = await newArray('raid1');
    await writeFiles(fs, sampleFiles());
    const file = await fs.open('/logged', 'w');
    await file.writeFile(noise(9000));
    await file.sync();
    const crashed = await mountForTest(
      disks.map((disk) => disk.afterPowerCut()),
      { readOnly: true },
    );
    await expectFiles(crashed, new Map([['/logged', noise(9000)]]));
    expect(await crashed.scrub()).toMatchObject(CLEAN);
    await crashed.unmount();
    await finish(fs, disks);
  });

  it('reads in disk order, ahead of itself, and reports progress', async () => {
    const { fs, disks } = await newArray('dup');
    await writeFiles(fs, new Map([['/a', noise(10 * MiB)]]));
    await fs.unmount();
    const [disk, offsets, progress] = [disks[0].clone({ latency: 2 }), [], []];
    const spy = { size: disk.size, readOnly: true, write: disk.write, flush: disk.flush };
    spy.read = (into, offset) => (into.length > 256 << 10 && offsets.push(offset), disk.read(into, offset));
    const mounted = await mountForTest(spy);
    const { bytes } = await mounted.scrub({ onProgress: (step) => progress.push(step) });
    expect(offsets.length).toBeGreaterThanOrEqual(20);
    expect(offsets).toEqual(offsets.toSorted((a, b) => a - b));
    expect(disk.counts.mostInFlight).toBeGreaterThan(2);
    expect(progress.map(({ done }) => done)).toEqual(progress.map(({ done }) => done).sort((a, b) => a - b));
    expect(progress.at(-1)).toEqual({ done: bytes, total: bytes });
    await mounted.unmount();
  });

  it('keeps to its rate', async () => {
    const { fs, disks } = await newArray('raid1');
    await writeFiles(fs, new Map([['/a', noise(4 * MiB)]]));
    const start = performance.now();
    await fs.scrub({ rate: '8M' });
    expect(performance.now() - start).toBeGreaterThan(350);
    await finish(fs, disks);
  });

  it('is cancelled, and resumes where it was, also after a failure and in another mount', async () => {
    const { fs, disks } = await newArray('raid1');
    await writeFiles(fs, new Map([['/a', noise(16 * MiB)]]));
    const whole = (await fs.scrub()).bytes;
    const controller = new AbortController();
    const onProgress = ({ done, total }) => done > total / 2 && controller.abort();
    const running = fs.scrub({ signal: controller.signal, onProgress });
    expect((await fs.scrubStatus()).running).toBe(true);
    await expect(fs.scrub()).rejects.toMatchObject({ code: 'EBUSY' });
    await expect(running).rejects.toMatchObject({ name: 'AbortError' });
    const { positions } = await fs.scrubStatus();
    expect(Object.values(positions).map((position) => position > 4 * MiB)).toEqual([true, true]);
    await expect(fs.scrub({ resume: true, signal: controller.signal })).rejects.toMatchObject({ name: 'AbortError' });
    await expect(fs.scrub({ resume: true, devices: [9] })).rejects.toMatchObject({ code: 'ENODEV' });
    expect(await fs.scrubStatus()).toMatchObject({ positions, running: false });

    const other = await mountForTest(disks.map((disk) => disk.clone()));
    const rest = (await other.scrub({ resume: positions })).bytes;
    expect([rest > whole / 4, rest <= whole / 2]).toEqual([true, true]);
    await other.unmount();
    expect(await fs.scrub({ resume: true })).toMatchObject({ bytes: whole, positions: {} });
    await finish(fs, disks);
  });

  it('refuses bad options, and ends when the volume is unmounted', async () => {
    const { fs } = await newArray('raid1');
    await writeFiles(fs, new Map([['/a', noise(4 * MiB)]]));
    for (const options of [
      { rate: 0 },
      { rate: 'fast' },
      { devices: [] },
      { resume: { 1: -1 } },
      { repair: 1 },
      { repiar: true },
    ]) {
      await expect(fs.scrub(options)).rejects.toThrow(Object.keys(options)[0]);
    }
    let unmounting;
    await expect(fs.scrub({ rate: '4M', onProgress: () => (unmounting ??= fs.unmount()) })).rejects.toMatchObject({
      code: 'EBADF',
    });
    await unmounting;
  });
});
