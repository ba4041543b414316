// The jobs that move data, beside everything else that a mount does.
import { mkfs } from 'btrfs-ts';
import { assertInvariants, CrashRecording, SimulatedDisk } from 'btrfs-ts/testing';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Background } from '../soak/background.js';
import { membersOf } from '../../dist/testing/simulation/layouts.js';
import { difference, judgeRecovery, readState } from '../soak/state.js';
import { prepare, runStep, runWorkload } from '../soak/workload.js';
import { churn, KiB, MiB } from '../support/churn.js';
import { listTree, withFile, writeAt } from '../support/file-tree.js';
import { holds, seed } from '../support/property.js';
import { finish, mountForTest, newVolume, noise, withVolume } from '../support/volume.js';

const MOVES = [
  (fs) => fs.balance(),
  (fs) => fs.defrag('/'),
  (fs) => fs.balance({ data: { convert: 'dup' } }),
  (fs, path) => fs.defrag(path, { compress: 'lzo' }),
  (fs) => fs.balance({ metadata: {} }),
  (fs, path) => fs.defrag(path, { compress: 'no', extentSize: '16K' }),
  (fs) => fs.trim(),
  (fs) => fs.devices.resize(1, '80M').then(() => fs.devices.resize(1, '96M')),
];
const BACKGROUND = { autodefrag: true, discard: true, hotTrack: true, reclaimThreshold: 60 };

/** A seed's steps and the states after them, from a run in which no job moves anything. */
async function modelOf(seed, choices) {
  const { disks, open, pick } = await prepare(seed, choices);
  const fs = await open(disks);
  const history = await runWorkload(fs, pick, { disks, background: { start() {}, finish() {} } });
  await fs.unmount();
  return history;
}

/** Repeats the steps, and starts one of the moves before every `nth`. */
async function replayAmongMoves(fs, history, nth, first, run = {}) {
  const background = new Background();
  for (const [n, step] of history.steps.entries()) {
    const move = MOVES[(first + n / nth) % MOVES.length];
    const [{ path }] = [...history.states[n].values()].slice(-1);
    if (move) background.start(() => move(fs, path || '/'));
    if (!step.job) expect(await runStep(fs, step, n, run), step.name).toBe(step.refusal);
  }
  await background.finish();
}

it('gives the files of a volume on which nothing is moved, and keeps the quota numbers right', () =>
  holds(
    fc.asyncProperty(
      fc.noShrink(fc.nat()),
      fc.constantFrom('single', 'dup', 'raid1', 'raid5'),
      async (seed, layout) => {
        const changes = {
          steps: 64,
          bulk: 60,
          opening: ['subvolume', 'manyFiles', 'snapshot'],
          weights: { snapshot: 6, write: 20, manyFiles: 0, limitQuota: 0 },
        };
        const choices = { scenario: 'small', layout, changes };
        const history = await modelOf(seed, choices);
        const { disks, open } = await prepare(seed, choices);
        const fs = await open(disks, BACKGROUND);
        await fs.quotas.enable();
        await replayAmongMoves(fs, history, 3, seed, { disks });
        expect(difference(history.states.at(-1), await readState(fs))).toBeUndefined();
        await finish(fs, await membersOf(disks));
      },
    ),
    1,
  ));

it('loses nothing to a power cut at any write or flush', () =>
  holds(
    fc.asyncProperty(fc.noShrink(fc.nat()), async (seed) => {
      const opening = ['create', 'create', 'write', 'snapshot', 'write', 'fsync', 'write', 'fsync'];
      const choices = {
        scenario: 'logging',
        layout: 'single',
        changes: { steps: 12, opening },
        format: { nodeSize: '4K' },
      };
      const history = await modelOf(seed, choices);
      const { disks, open } = await prepare(seed, choices);
      const recording = new CrashRecording(disks);
      const fs = await open(disks, BACKGROUND);
      await replayAmongMoves(fs, history, 2, seed, { disks, mark: (mark) => recording.mark(mark) });
      await fs.unmount();
      let cuts = 0;
      for (const { disks: left, marks } of recording.states()) {
        await assertInvariants(await membersOf(left), { data: true });
        const recovered = await open(left);
        expect(judgeRecovery(history, marks, await readState(recovered))).toBeUndefined();
        await recovered.unmount();
        cuts++;
      }
      expect(cuts).toBeGreaterThan(40);
    }),
    1,
  ));

it('keeps what is synced after a defrag that has not been committed', async () => {
  const disk = new SimulatedDisk('64M', { seed });
  await mkfs(disk);
  const fs = await mountForTest(disk);
  const data = noise(64 * KiB);
  await fs.writeFile('/file', data);
  await fs.sync();
  await withFile(fs, '/file', 'r+', async (handle) => {
    const overwrite = async (at) => {
      data.fill(at / KiB, at, at + 4 * KiB);
      await handle.write(data, at, 4 * KiB, at);
      await handle.sync();
    };
    await overwrite(8 * KiB);
    const stopBeforeCommit = () => {
      throw new Error('stop');
    };
    await expect(fs.defrag('/', { onProgress: stopBeforeCommit })).rejects.toThrow('stop');
    expect(await fs.fiemap('/file').count()).toBe(1);
    await overwrite(24 * KiB);
  });
  const left = disk.clone();
  await fs.unmount();
  const recovered = await mountForTest(left);
  expect((await recovered.readFile('/file')).equals(data)).toBe(true);
  await finish(recovered, left);
});

describe.each([
  ['a balance', (fs) => fs.balance()],
  ['a defrag', (fs) => fs.defrag('/live')],
])('%s', (_, move) => {
  it('keeps quota numbers that a rescan confirms', () =>
    withVolume({ format: { nodeSize: '4K' } }, async (fs) => {
      await churn(fs, { files: 100 });
      await fs.quotas.enable();
      await move(fs);
      const numbers = await fs.quotas.list();
      expect(await fs.quotas.status()).toEqual({ enabled: true, consistent: true });
      await fs.quotas.rescan();
      expect(await fs.quotas.list()).toEqual(numbers);
    }));

  it('does not disturb a send that is under way, nor the next', async () => {
    const [source, target] = [await newVolume({ format: { nodeSize: '4K' } }), await newVolume()];
    const { fs } = source;
    await fs.subvolumes.create('/live');
    for (const first of [0, 16 * KiB]) {
      for (let at = first; at < 12 * MiB; at += 32 * KiB) await writeAt(fs, '/live/file', at, noise(16 * KiB, at));
      await fs.sync();
    }
    await fs.subvolumes.snapshot('/live', '/first', { readOnly: true });
    async function* disturbed() {
      let [bytes, moving] = [0, undefined];
      for await (const part of fs.send('/first')) {
        yield part;
        if ((bytes += part.length) > MiB) await (moving ??= move(fs));
      }
    }
    await target.fs.receive(disturbed(), '/');
    await writeAt(fs, '/live/file', 0, noise(4 * KiB));
    await fs.subvolumes.snapshot('/live', '/second', { readOnly: true });
    await move(fs);
    await target.fs.receive(fs.send('/second', { parent: '/first' }), '/');
    for (const path of ['/first', '/second']) expect(await listTree(target.fs, path)).toEqual(await listTree(fs, path));
    await finish(fs, source.device);
    await target.fs.unmount();
  });
});
