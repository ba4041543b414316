// What goes on beside the workload.
import { yieldToEventLoop } from '#platform';
import { contextOf } from '../../api/context.js';
import { hasCode } from '../../base/errors.js';
import { messageOf } from './failure.js';
import { isJobEnding, JOBS } from './jobs.js';
import { weightsOf } from './picker.js';
import type { Stage } from './stage.js';

/** The jobs that report a failed read as damage. */
const CHECKS = ['scrub', 'checkInvariants'];

function mayEndWith(run: Stage, name: string, error: unknown): boolean {
  if (isJobEnding(error) || run.explains(error) || (CHECKS.includes(name) && run.faulted)) return true;
  const discard = run.features.has('blockingCalls') ? 'discardSync' : 'discard';
  return name === 'trim' && hasCode(error, 'ENOTSUP') && run.devices.some((device) => !device[discard]);
}

/** Runs one job after another while the participants work and `mayStart()`. Some of their steps call `prompt`. */
export async function runJobs(run: Stage, mayStart: () => boolean, prompt: () => void): Promise<void> {
  const { jobPicker: pick, fs, devices: disks } = run;
  const weights = weightsOf(JOBS, run.features);
  if (Object.keys(weights).length === 0) return;
  const wakeWaiters = () => run.stepWaiters.splice(0).forEach((wake) => wake());
  run.jobLoops++;
  try {
    while (run.working && !run.unmounting && mayStart()) {
      const name = pick.weighted(weights);
      const stop = new AbortController();
      let stepsToAbort = run.features.has('abortedJobs') && pick.chance(0.5) ? 1 + pick.below(6) : Infinity;
      const onProgress = () => {
        if (contextOf(fs).mount.scheduler.isInBlockingCall) throw new Error('onProgress ran inside a blocking call');
        run.counts.jobSteps++;
        if (--stepsToAbort === 0) stop.abort();
        if (run.working && pick.chance(0.3)) prompt();
        wakeWaiters();
      };
      // A failed write, or one that a power cut has torn, leaves copies that differ.
      const sound = !run.everFailed && !run.features.has('powerCuts');
      const context = { disks, sound, job: { signal: stop.signal, onProgress } };
      await JOBS[name]
        .plan(pick)?.(fs, context)
        .catch((cause: unknown) => {
          if (mayEndWith(run, name, cause)) return;
          throw new Error(`${name} failed: ${messageOf(cause)}`, { cause });
        });
      wakeWaiters();
      await yieldToEventLoop();
    }
  } finally {
    run.jobLoops--;
    wakeWaiters();
  }
}

/** Changes the options of the mount while the participants work, often by way of read-only. */
export async function remountNowAndThen(run: Stage): Promise<void> {
  const { pick, fs } = run;
  try {
    while (run.working && !run.unmounting) {
      const { done } = run.counts;
      const wait = pick.below(60);
      while (run.working && run.counts.done < done + wait) await yieldToEventLoop();
      const changes = {
        compress: pick.one(['no', 'lzo', 'zstd:1'] as const),
        cacheSize: pick.one([0, '64M'] as const),
      };
      const acknowledge = run.beginSync();
      if (pick.chance(0.6)) await fs.remount({ readOnly: true }).then(acknowledge);
      await fs.remount({ readOnly: false, ...changes });
    }
  } catch (cause) {
    if (!run.explains(cause)) throw new Error(`a remount failed: ${messageOf(cause)}`, { cause });
  }
}
