// A new worker takes a third of a second of CPU time to start and to compile the codecs. So those of a closed pool wait
// for the next one, until they have been idle as long as any worker may be.
import { ignore } from '../../base/errors.js';
import type { StartWorker } from '../../platform/worker-channel.js';
import { PoolThread, type ThreadEvents } from './pool-thread.js';

const MOST_SPARES = 8;
const spares = new Map<PoolThread, StartWorker>();

function dismiss(thread: PoolThread): void {
  spares.delete(thread);
  void thread.stop();
}

/** Takes over an idle worker that `start` made. Tells whether there was room for it. */
export function keepSpare(thread: PoolThread, start: StartWorker): boolean {
  if (!thread.isReady || spares.size >= MOST_SPARES) return false;
  spares.set(thread, start);
  thread.events = { progressed: ignore, idled: dismiss, died: dismiss };
  return true;
}

/** A spare worker, or else a new one. */
export function obtainThread(start: StartWorker, events: ThreadEvents): PoolThread {
  for (const [thread, maker] of spares) {
    if (maker !== start) continue;
    spares.delete(thread);
    thread.events = events;
    return thread;
  }
  return new PoolThread(start, events);
}
