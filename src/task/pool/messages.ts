import { BtrfsError, reasonOf } from '../../base/errors.js';
import { SharedMemory } from '../../base/host-globals.js';
import { compute, type Computation, type ComputationResult } from './computations.js';

/** A worker's first message. */
export const READY = 'ready';

/** A batch of computations for a worker. */
export interface Request {
  /** Each input is a view of shared memory, or of `arena`. Each output is one of `arena`. */
  items: { computation: Computation; input: Uint8Array; output: Uint8Array }[];
  /** Holds copies of the inputs, and the codecs' results. It comes back with the reply, so that its pages are used again. */
  arena: ArrayBufferLike;
}

/** A failure in a form that can cross threads, which would strip an error of its class and code. */
export interface Failure {
  code: string;
  reason: string;
}

/** A worker's answer to a {@link Request}, in the order of its items. */
export interface Reply {
  outcomes: ({ result: ComputationResult } | Failure)[];
  arena: ArrayBufferLike;
}

/** Whether other threads see this memory without a copy. */
export function isShared(buffer: ArrayBufferLike): buffer is SharedArrayBuffer {
  return SharedMemory !== undefined && buffer instanceof SharedMemory;
}

/**
 * Shared memory where the host allows it, and then nothing is transferred. After a thread's first transfer, V8 checks
 * all its typed arrays for detachment for good, which slows CRC32C by 40% and the compressors by 10%.
 */
export function allocateArena(length: number): ArrayBufferLike {
  return SharedMemory && globalThis.crossOriginIsolated !== false ? new SharedMemory(length) : new ArrayBuffer(length);
}

/** The error of a computation, the same on whichever thread it ran. */
export function computationError(computation: Computation, cause: unknown): BtrfsError {
  return cause instanceof BtrfsError
    ? cause
    : new BtrfsError('EIO', `cannot ${computation.kind}: ${reasonOf(cause)}`, { cause });
}

/** Runs a batch. Gives the reply, and the buffers to transfer with it. */
export function answer({ items, arena }: Request): [Reply, ArrayBuffer[]] {
  const outcomes = items.map(({ computation, input, output }) => {
    try {
      return { result: compute(computation, input, output) };
    } catch (error) {
      const { code, reason } = computationError(computation, error);
      return { code, reason };
    }
  });
  return [{ outcomes, arena }, isShared(arena) ? [] : [arena]];
}
