import { BtrfsError } from 'btrfs-ts';
import { PowerSupply } from 'btrfs-ts/testing';
import { copiesOf } from '../../dist/testing/simulation/layouts.js';
import { recover } from './power-cuts.js';
import { judgeRecovery, PROBE } from './state.js';
import { describeSteps, prepare, runStep, runWorkload } from './workload.js';

/** Tells whether `work` succeeded. It may fail only with a `BtrfsError`. */
export const succeeds = (work) =>
  work().then(
    () => true,
    (error) => (error instanceof BtrfsError ? false : Promise.reject(error)),
  );

/** Repeats the steps until one fails, tries to go on, and unmounts. Gives the marks of what was acknowledged. */
async function replay(disks, open, steps) {
  const marks = [];
  let fs;
  if (!(await succeeds(async () => (fs = await open(disks))))) return marks;
  let done = 0;
  // A mount that finds its first superblock unreadable is read-only.
  while (!fs.readOnly && done < steps.length) {
    let refusal;
    const ran = await succeeds(
      async () =>
        (refusal = await runStep(fs, steps[done], done, { disks, sound: false, mark: (mark) => marks.push(mark) })),
    );
    if (!ran) break;
    if (refusal !== steps[done].refusal) throw new Error(`step ${done + 1} gave ${refusal}, which hides the failure`);
    done++;
  }
  const wentOn = await succeeds(() => fs.writeFile(PROBE, 'after the failure'));
  await succeeds(() => fs.readdir('/'));
  if ((await succeeds(() => fs.unmount())) && wentOn) marks.push({ durable: done });
  return marks;
}

/**
 * Runs the workload of a seed again for each device call that it makes, and fails that call: once, or from then on.
 * The volume must keep all that was acknowledged. Gives the number of runs.
 */
export async function failDevice(seed, choices = {}) {
  const { disks, open, pick } = await prepare(seed, { scenario: 'small', changes: { steps: 16 }, ...choices });
  const sound = copiesOf(disks);
  const fs = await open(sound);
  const history = await runWorkload(fs, pick, { disks: sound });
  await fs.unmount();

  const victim = pick.one([...sound.keys()].filter((index) => sound[index].counts.writes > 0));
  for (let call = 0; ; call++) {
    const failing = copiesOf(disks);
    failing[victim].inject('fail', { skip: call, times: pick.chance(0.7) ? 1 : Infinity });
    try {
      const marks = await replay(failing, open, history.steps);
      if (failing[victim].injected.length === 0) return call;
      const power = new PowerSupply();
      const left = failing.map((disk) => disk.afterPowerCut({ power }));
      const recovered = await recover(left, open);
      const fault = judgeRecovery(history, marks, recovered.state);
      if (fault) throw new Error(fault);
      await recovered.fs.unmount();
      choices.onCase?.();
    } catch (cause) {
      const faults = JSON.stringify(failing[victim].injected.slice(0, 2));
      throw new Error(`a failure of call ${call} ${faults}: ${cause.message}\n${describeSteps(history)}`, { cause });
    }
  }
}
