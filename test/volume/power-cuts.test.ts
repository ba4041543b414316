// A power cut at every write, where each device keeps its own subset, and then the loss of a device.
import { CrashRecording, SimulatedDisk } from 'btrfs-ts/testing';
import { describe, expect, it } from 'vitest';
import { runFactor, seed } from '../support/property.js';
import { CLEAN, expectFiles, expectFilesOn, newArray, writeFiles } from '../support/raid.js';
import { mountForTest, noise } from '../support/volume.js';

const variants = Math.ceil(runFactor);
const fileOf = (path, length) => [path, noise(length, length)];

/** Small commits and fsyncs, which would share parity rows if nothing kept them apart. */
async function work(fs, recording) {
  for (const [round, length] of [8192, 70_000].entries()) {
    const committed = fileOf(`/committed-${round}`, length);
    await writeFiles(fs, new Map([committed]));
    recording.mark(committed);
    for (const synced of [fileOf(`/synced-${round}`, length + 4096), fileOf(`/also-${round}`, 12_288)]) {
      const file = await fs.open(synced[0], 'w');
      await file.writeFile(synced[1]);
      await file.sync();
      recording.mark(synced);
      await file.close();
    }
  }
  await fs.rm('/doomed');
  await fs.unmount();
}

async function record(profile, format, run) {
  const { fs, disks } = await newArray(profile, { size: '32M', format, disk: { seed, reorder: true } });
  const old = fileOf('/old', 20_000);
  await writeFiles(fs, new Map([old, fileOf('/doomed', 9000)]));
  const spare = new SimulatedDisk('32M', { seed, power: disks[0].power });
  const recording = new CrashRecording([...disks, spare]);
  recording.mark(old);
  await run(fs, recording, spare);
  return recording.states({ variants });
}

describe('a power cut, and then a lost device', () => {
  it.each([
    ['raid1', 'raid1'],
    ['raid10', 'raid10'],
    ['raid5', 'raid5'],
    ['raid5', 'raid1'],
    ['raid6', 'raid6'],
  ])('loses nothing durable of %s data and %s metadata', async (data, metadata) => {
    let count = 0;
    for (const { disks: withSpare, marks, operation, variant } of await record(data, { metadata }, work)) {
      const [disks, files] = [withSpare.slice(0, -1), new Map(marks)];
      // The four devices of raid10 take turns, unless the run is a long one.
      for (const lost of data === 'raid10' && variants === 1 ? [count % 4] : disks.keys()) {
        await expectFilesOn(disks.toSpliced(lost, 1), files, `cut ${operation}/${variant} without ${lost + 1}`);
      }
      if (++count % 13 !== 0) continue;
      // The volume that comes back whole has its full redundancy, with no scrub.
      const fs = await mountForTest(disks);
      await writeFiles(fs, new Map([fileOf('/after', 30_000)]));
      expect(await fs.scrub({ repair: false }), `cut ${operation}/${variant}`).toMatchObject(CLEAN);
      await fs.unmount();
    }
    expect(count).toBeGreaterThan(40);
  });

  it.each([
    ['added', (fs, spare) => fs.devices.add(spare)],
    ['replaced', (fs, spare) => fs.devices.replace(2, spare)],
  ])('leaves a volume that mounts while a device is %s', async (verb, change) => {
    const run = async (fs, _, spare) => {
      await change(fs, spare);
      await fs.unmount();
    };
    for (const { disks, marks, operation } of await record('raid1', {}, run)) {
      const [first, second, spare] = disks;
      const choices = [[first, second], verb === 'added' ? disks : [first, spare]];
      const fs = await mountForTest(choices[0]).catch(() => mountForTest(choices[1]));
      await expectFiles(fs, new Map(marks), `cut ${operation}`);
      expect(await fs.scrub(), `cut ${operation}`).toMatchObject({ uncorrectable: 0 });
      await fs.unmount();
    }
  });
});
