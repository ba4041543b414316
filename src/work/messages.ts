import { BtrfsError, reasonOf } from '../base/errors.js';
import { runTask, type Task, type TaskResult } from './tasks.js';

/** A worker's first message. */
export const READY = 'ready';

/** A batch of tasks for a worker. */
export interface Request {
  /** Each input is a view of shared memory, or the length of the next bytes in `arena`. */
  items: { task: Task; input: Uint8Array | number }[];
  /** Transferred to the worker and back, so that its pages are used again. */
  arena: ArrayBuffer;
}

/** A failure in a form that can cross threads, which would strip an error of its class and code. */
export interface Failure {
  code: string;
  reason: string;
}

/** A worker's answer to a {@link Request}, in the order of its items. */
export interface Reply {
  outcomes: ({ result: TaskResult } | Failure)[];
  arena: ArrayBuffer;
}

/** The error of a task, the same on whichever thread it ran. */
export function taskError(task: Task, cause: unknown): BtrfsError {
  return cause instanceof BtrfsError
    ? cause
    : new BtrfsError('EIO', `cannot ${task.kind}: ${reasonOf(cause)}`, { cause });
}

/** Runs a batch. Gives the reply, and the buffers to transfer with it. */
export function answer({ items, arena }: Request): [Reply, ArrayBuffer[]] {
  const transfer = [arena];
  let used = 0;
  const outcomes = items.map(({ task, input }) => {
    const bytes = typeof input === 'number' ? new Uint8Array(arena, used, input) : input;
    if (typeof input === 'number') used += input;
    try {
      const result = runTask(task, bytes);
      for (const part of result instanceof Uint8Array ? [result] : [result.compressed, result.checksums]) {
        if (part) transfer.push(part.buffer as ArrayBuffer);
      }
      return { result };
    } catch (error) {
      const { code, reason } = taskError(task, error);
      return { code, reason };
    }
  });
  return [{ outcomes, arena }, transfer];
}
