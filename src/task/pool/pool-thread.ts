import { startIdleTimer } from '#platform';
import { BtrfsError } from '../../base/errors.js';
import { alignUp, MiB } from '../../base/size.js';
import type { StartWorker, WorkerChannel } from '../../platform/worker-channel.js';
import type { Future } from '../future.js';
import { allocateArena, computationError, isShared, READY, type Reply, type Request } from './messages.js';
import { compute, copyTo, outputLength, type Computation, type ComputationResult } from './computations.js';

/** The inputs and outputs of one batch, unless a single computation has more. */
export const ARENA_SIZE = MiB;
/** A Web Worker can die without an event, so this long a silence, in milliseconds, counts as death. */
const LONGEST_SILENCE = 60_000;
const LONGEST_START = 15_000;
/** A blocking call would not hear of a worker's death, so after this long it does the work itself. */
const LONGEST_BLOCKING_WAIT = 2000;
/** An idle worker holds some 10 MiB. */
export const LONGEST_IDLE = 30_000;

/** A computation, its input, and whoever waits for it. */
export interface PoolItem {
  readonly computation: Computation;
  readonly input: Uint8Array;
  /** Where a codec's result is to go. */
  readonly output: Uint8Array | undefined;
  /** Estimated microseconds. */
  readonly cost: number;
  /** Workers that died while running it. */
  deaths: number;
  readonly result: Future<ComputationResult>;
}

/** What a thread tells its pool. */
export interface ThreadEvents {
  /** It has started, or has finished a batch of this many items. */
  progressed(finished: number): void;
  /** It has had nothing to do for a long time. */
  idled(thread: PoolThread): void;
  /** It is gone. Of the batches that it held, it was running the first. */
  died(thread: PoolThread, batches: PoolItem[][], cause: unknown): void;
}

/** V8 copies shared memory a byte at a time unless it is aligned. */
function inputSpace(input: Uint8Array): number {
  return isShared(input.buffer) ? 0 : alignUp(input.length, 8);
}

/** The room that an item takes in an arena. */
export function arenaSpace({ computation, input }: PoolItem): number {
  return inputSpace(input) + alignUp(outputLength(computation, input.length), 8);
}

/** Runs an item on this thread. */
export function computeHere({ computation, input, output, result }: PoolItem): void {
  try {
    result.resolve(compute(computation, input, output));
  } catch (cause) {
    result.reject(computationError(computation, cause));
  }
}

/** Takes a result out of its arena. */
function keep({ computation, output }: PoolItem, result: ComputationResult): ComputationResult {
  if (result instanceof Uint8Array) return computation.kind === 'checksum' ? result : copyTo(output, result);
  return { ...result, compressed: result.compressed && copyTo(output, result.compressed) };
}

/** One worker, and the batches that it has been sent. */
export class PoolThread {
  /** Whoever has it now. */
  events: ThreadEvents;
  isReady = false;
  /** The estimated cost of all that it holds. */
  load = 0;
  readonly #channel: WorkerChannel;
  readonly #batches: PoolItem[][] = [];
  readonly #spareArenas: ArrayBufferLike[] = [];
  /** Replies that are yet to come for batches that were done on this thread after all. */
  #lateReplies = 0;
  #cancelTimer: (() => void) | undefined;
  #stopped: Promise<void> | undefined;

  constructor(start: StartWorker, events: ThreadEvents) {
    this.events = events;
    this.#channel = start(
      (message) => this.#receive(message as Reply | typeof READY),
      (cause) => this.#die(cause),
    );
    this.#watch();
  }

  get batchCount(): number {
    return this.#batches.length;
  }

  /** Inputs are shared or copied, never given away: their owners keep them, and a retry needs them. */
  send(batch: PoolItem[]): void {
    this.#batches.push(batch);
    for (const { cost } of batch) this.load += cost;
    if (this.#batches.length === 1) this.#watch();
    try {
      const request = this.#pack(batch);
      this.#channel.post(request, isShared(request.arena) ? [] : [request.arena]);
    } catch (cause) {
      this.#die(cause);
    }
  }

  /** Takes a message that has come, without the event loop. Tells whether there was one. */
  poll(): boolean {
    return this.#channel.receive?.(0) ?? false;
  }

  /** Waits for the oldest batch where the platform can, and otherwise does it here. */
  forceOldest(): void {
    if (this.#lateReplies === 0 && this.#channel.receive?.(LONGEST_BLOCKING_WAIT)) return;
    this.#lateReplies++;
    for (const item of this.#batches.shift() ?? []) {
      this.load -= item.cost;
      computeHere(item);
    }
    this.#watch();
    this.events.progressed(0);
  }

  stop(): Promise<void> {
    this.#cancelTimer?.();
    return (this.#stopped ??= this.#channel.stop());
  }

  #pack(batch: PoolItem[]): Request {
    const needed = batch.reduce((sum, item) => sum + arenaSpace(item), 0);
    const spare = needed > ARENA_SIZE ? undefined : this.#spareArenas.pop();
    const arena = spare ?? allocateArena(Math.max(needed, ARENA_SIZE));
    let used = 0;
    const items = batch.map((item) => {
      const { computation, input } = item;
      const output = new Uint8Array(arena, used + inputSpace(input), outputLength(computation, input.length));
      const shared = isShared(input.buffer) ? input : new Uint8Array(arena, used, input.length);
      if (shared !== input) shared.set(input);
      used += arenaSpace(item);
      return { computation, input: shared, output };
    });
    return { items, arena };
  }

  #receive(message: Reply | typeof READY): void {
    if (this.#stopped) return;
    if (message !== READY && this.#lateReplies > 0) return this.#dropLateReply();
    if (message === READY) this.isReady = true;
    else this.#deliver(message);
    this.#watch();
    this.events.progressed(message === READY ? 0 : message.outcomes.length);
  }

  #dropLateReply(): void {
    this.#lateReplies--;
    this.#watch();
  }

  #deliver({ outcomes, arena }: Reply): void {
    if (arena.byteLength === ARENA_SIZE) this.#spareArenas.push(arena);
    for (const [i, item] of this.#batches.shift()!.entries()) {
      const outcome = outcomes[i];
      this.load -= item.cost;
      if ('result' in outcome) item.result.resolve(keep(item, outcome.result));
      else item.result.reject(new BtrfsError(outcome.code, outcome.reason));
    }
  }

  #watch(): void {
    const isIdle = this.isReady && this.#batches.length === 0;
    const patience = this.isReady ? LONGEST_SILENCE : LONGEST_START;
    this.#channel.keepAlive(!isIdle);
    this.#cancelTimer?.();
    this.#cancelTimer = isIdle
      ? startIdleTimer(() => this.events.idled(this), LONGEST_IDLE)
      : startIdleTimer(() => this.#endPatience(patience), patience);
  }

  /** After blocking calls have kept the thread for long, timers come before the messages that have waited. */
  #endPatience(milliseconds: number): void {
    if (!this.poll()) this.#die(new Error(`it was silent for ${milliseconds / 1000} seconds`));
  }

  #die(cause: unknown): void {
    if (this.#stopped) return;
    void this.stop();
    this.events.died(this, this.#batches.splice(0), cause);
  }
}
