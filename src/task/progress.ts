import type { Job } from '../base/job.js';
import { currentFiber } from './scheduler.js';
import type { Task } from './task.js';

/** Tells the caller of a job how far it has come. Hold no lock: the caller's code may make calls of its own. */
export function* reportProgress(job: Job, done: number, total: number): Task<void> {
  if (!job.onProgress) return;
  yield* currentFiber().scheduler.outsideBlockingCalls();
  job.onProgress({ done, total });
}
