import { assertInvariants, CrashRecording } from 'btrfs-ts/testing';
import { Footprint } from './footprint.js';
import { Background } from './background.js';
import { copiesOf, membersOf } from '../../dist/testing/simulation/layouts.js';
import { difference, judgeRecovery, PROBE, readState, withInPlaceDataOf } from './state.js';
import { describeSteps, isRefusal, prepare, runWorkload } from './workload.js';

/** How often a volume that recovers anew is also written to, and how often it loses power again meanwhile. */
const WRITE_ON = 0.15;
const CUT_AGAIN = 0.04;
/** How often a mirrored volume also loses a device. */
const LOSE_DEVICE = 0.05;

/** Throws unless the disks pass `check()` and mount for writing. Gives the mount and its state. */
export async function recover(disks, open) {
  await assertInvariants(await membersOf(disks), { data: true });
  const fs = await open(disks);
  if (fs.readOnly) throw new Error(`it mounts read-only: ${fs.warnings}`);
  return { fs, state: await readState(fs) };
}

/** Recovers the outcomes of one run, each unless it is known to give what the one before did. */
class Recoverer {
  #last;

  constructor(open) {
    this.open = open;
  }

  /** The state that the disks are known to recover to; or nothing. */
  async known(disks) {
    return (await this.#last?.footprint.matches(disks)) ? this.#last.state : undefined;
  }

  /** Gives the state, and the mount to the caller. */
  async run(disks) {
    const footprint = new Footprint();
    const { fs, state } = await footprint.record(disks, () => recover(disks, this.open));
    this.#last = { footprint, state };
    return { fs, state };
  }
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

async function readWithout(index, disks, open) {
  const members = await membersOf(copiesOf(disks));
  const fs = await open(members.toSpliced(index % members.length, 1), { degraded: true });
  const state = await readState(fs);
  await fs.unmount();
  return state;
}

/**
 * Cuts the power at each write and flush of a recovery. Each outcome must show the same files, except that `withCopies`
 * of the data, those of a torn nodatacow write may differ, as far as `judge` allows. Gives their number.
 */
async function cutRecovery(disks, open, judge, withCopies) {
  const readOnly = await open(disks, { readOnly: true });
  const expected = await readState(readOnly, new Map());
  await readOnly.unmount();
  if (disks.some(({ counts }) => counts.writes > 0)) throw new Error('a read-only mount wrote');
  judge(expected, 'mounted read-only, ');
  const recording = new CrashRecording(disks);
  await writeOn((await recover(disks, open)).fs, disks);
  const recoverer = new Recoverer(open);
  let cuts = 0;
  for (const again of recording.states()) {
    cuts++;
    if (await recoverer.known(again.disks)) continue;
    const { fs, state } = await recoverer.run(again.disks);
    judge(state, `after a second cut, at operation ${again.operation}, `);
    const fault = difference(expected, withCopies ? withInPlaceDataOf(expected, state) : state);
    if (fault) throw new Error(`after a second cut, at operation ${again.operation}, ${fault}`);
    await fs.unmount();
  }
  return cuts;
}

/**
 * Runs the workload of a seed, and judges a power cut at each of its writes and flushes. Gives the number of cuts.
 * `choices` are those of `prepare`, and: `sabotage(disks)`, `cutAgain`, and `inspect(disks, findFault)` for outside judges.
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
  if (!choices.cutsAlone) await assertInvariants(fs);
  await fs.unmount();
  recording.mark({ durable: history.steps.length });

  const withCopies = layout.mirrored || layout.data === 'dup' || pick.converted;
  const recoverer = new Recoverer(open);
  let cuts = 0;
  for (const { disks: left, marks, operation } of recording.states()) {
    const findFault = (state) => judgeRecovery(history, marks, state);
    const judge = (state, how = '') => {
      const fault = findFault(state);
      if (fault) throw new Error(how + fault);
    };
    try {
      await choices.inspect?.(await membersOf(left), findFault);
      if (layout.mirrored && !pick.converted && pick.chance(LOSE_DEVICE)) {
        judge(await readWithout(pick.below(12), left, open), 'without one device, ');
      }
      const known = await recoverer.known(left);
      if (known) judge(known);
      else {
        if (pick.chance(choices.cutAgain ?? CUT_AGAIN))
          cuts += await cutRecovery(copiesOf(left), open, judge, withCopies);
        const recovered = await recoverer.run(left);
        judge(recovered.state);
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
