import { assertInvariants, CrashRecording } from 'btrfs-ts/testing';
import { Background } from './jobs.js';
import { copiesOf, membersOf } from './layouts.js';
import { difference, judgeRecovery, PROBE, readState } from './state.js';
import { describeSteps, isRefusal, prepare, runWorkload } from './workload.js';

/** How often a recovered volume is also written to, loses power again while it recovers, or loses a device. */
const WRITE_ON = 0.1;
const CUT_AGAIN = 0.01;
const LOSE_DEVICE = 0.2;

/** Throws unless the disks pass `check()`, mount, and hold a state that `marks` allow. Gives the mount and its state. */
export async function verifyRecovery(disks, open, history, marks) {
  await assertInvariants(await membersOf(disks), { data: true });
  const fs = await open(disks);
  if (fs.readOnly) throw new Error(`it mounts read-only: ${fs.warnings}`);
  const state = await readState(fs);
  const fault = judgeRecovery(history, marks, state);
  if (fault) throw new Error(fault);
  return { fs, state };
}

/** What recovery did, such as replaying the log and deleting orphans, must be whole as well. */
async function writeOn(fs, disks) {
  await fs.writeFile(PROBE, Buffer.alloc(9000, 1)).catch((error) => isRefusal(error, fs) || Promise.reject(error));
  await fs.subvolumes.sync();
  const { uncorrectable } = await fs.scrub();
  if (uncorrectable > 0) throw new Error(`scrub finds ${uncorrectable} errors that it cannot mend`);
  await fs.unmount();
  await assertInvariants(await membersOf(disks), { data: true });
}

/** A mirrored volume must also bear the loss of a device in the power cut. */
async function verifyDegraded(disks, open, history, marks, pick) {
  const members = await membersOf(copiesOf(disks));
  members.splice(pick.below(members.length), 1);
  const fs = await open(members, { degraded: true });
  const fault = judgeRecovery(history, marks, await readState(fs));
  if (fault) throw new Error(`without one device, ${fault}`);
  await fs.unmount();
}

/** Cuts the power at each write and flush of a recovery. Each outcome must show the same files. Gives their number. */
async function cutRecovery(disks, open, history, marks) {
  const readOnly = await open(disks, { readOnly: true });
  const expected = await readState(readOnly);
  await readOnly.unmount();
  if (disks.some(({ counts }) => counts.writes > 0)) throw new Error('a read-only mount wrote');
  const recording = new CrashRecording(disks);
  await writeOn((await verifyRecovery(disks, open, history, marks)).fs, disks);
  let cuts = 0;
  for (const again of recording.states()) {
    const { fs, state } = await verifyRecovery(again.disks, open, history, marks);
    const fault = difference(expected, state);
    if (fault) throw new Error(`after a second cut, at operation ${again.operation}, ${fault}`);
    await fs.unmount();
    cuts++;
  }
  return cuts;
}

/**
 * Runs the workload of a seed, and judges a power cut at each of its writes and flushes. Gives the number of cuts.
 * `choices` are those of `prepare`, and: `sabotage(disks)`, `cutAgain`, and `inspect(disks, judge)` for outside judges.
 */
export async function cutPower(seed, choices = {}) {
  const { disks, open, layout, pick } = await prepare(seed, choices);
  choices.sabotage?.(disks);
  const recording = new CrashRecording(disks);
  const fs = await open(disks);
  const history = await runWorkload(fs, pick, {
    disks,
    background: new Background(),
    mark: (mark) => recording.mark(mark),
  });
  await assertInvariants(fs);
  await fs.unmount();
  recording.mark({ durable: history.steps.length });

  let cuts = 0;
  for (const { disks: left, marks, operation } of recording.states()) {
    try {
      await choices.inspect?.(await membersOf(left), (state) => judgeRecovery(history, marks, state));
      if (layout.mirrored && pick.chance(LOSE_DEVICE)) await verifyDegraded(left, open, history, marks, pick);
      if (pick.chance(choices.cutAgain ?? CUT_AGAIN)) cuts += await cutRecovery(left, open, history, marks);
      else {
        const recovered = await verifyRecovery(left, open, history, marks);
        await (pick.chance(WRITE_ON) ? writeOn(recovered.fs, left) : recovered.fs.unmount());
      }
      cuts++;
      choices.onCase?.();
    } catch (cause) {
      const step = marks.findLast((mark) => 'started' in mark)?.started ?? 0;
      const where = `a power cut at operation ${operation}, in step ${step}`;
      throw new Error(`${where}: ${cause.message}\n${describeSteps({ steps: history.steps.slice(0, step) })}`, {
        cause,
      });
    }
  }
  return cuts;
}
