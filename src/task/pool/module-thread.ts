import { startIdleTimer, startWorker, workerAdvice } from '#platform';
import { BtrfsError, reasonOf } from '../../base/errors.js';
import type { WorkerChannel } from '../../platform/worker-channel.js';
import { READY } from './messages.js';
import type { CallOutcome, ModuleCall } from './module-call.js';
import { LONGEST_IDLE } from './pool-thread.js';

function cannotStart(cause: unknown): BtrfsError {
  return new BtrfsError('ENOTSUP', `a worker cannot start (${reasonOf(cause)}): ${workerAdvice}`, { cause });
}

/** A worker that makes one call of a user's module at a time. It ends by itself after a long rest. */
export class ModuleThread {
  readonly #channel: WorkerChannel;
  readonly #onEnd: (stopped: Promise<void>) => void;
  #caller: { resolve(result: unknown): void; reject(error: unknown): void } | undefined = undefined;
  #cancelTimer: (() => void) | undefined = undefined;
  #hasStarted = false;
  #hasEnded = false;

  /** `onEnd` is called once it takes no more calls, with a promise of the thread's end. */
  constructor(onEnd: (stopped: Promise<void>) => void) {
    this.#onEnd = onEnd;
    try {
      this.#channel = startWorker(
        (message) => this.#receive(message as CallOutcome | typeof READY),
        (cause) => this.#die(cause),
        true,
      );
    } catch (cause) {
      throw cannotStart(cause);
    }
  }

  get isBusy(): boolean {
    return this.#caller !== undefined;
  }

  call(call: ModuleCall, transfer: ArrayBuffer[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      this.#cancelTimer?.();
      this.#channel.keepAlive(true);
      this.#caller = { resolve, reject };
      try {
        this.#channel.post(call, transfer);
      } catch (cause) {
        this.#settle({ thrown: new BtrfsError('EINVAL', `the input cannot be sent: ${reasonOf(cause)}`, { cause }) });
      }
    });
  }

  /** Ends the thread now. A call that is running fails with `error`. */
  stop(error?: unknown): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.#cancelTimer?.();
    this.#channel.keepAlive(true);
    this.#onEnd(this.#channel.stop());
    this.#caller?.reject(error);
  }

  #receive(message: CallOutcome | typeof READY): void {
    if (message === READY) this.#hasStarted = true;
    else if (!this.#hasEnded) this.#settle(message);
  }

  #settle(outcome: CallOutcome): void {
    // A Web Worker's module can post messages of its own.
    if (typeof outcome !== 'object' || !outcome || !('result' in outcome || 'thrown' in outcome)) return;
    const caller = this.#caller;
    if (!caller) return;
    this.#caller = undefined;
    this.#channel.keepAlive(false);
    this.#cancelTimer = startIdleTimer(() => this.stop(), LONGEST_IDLE);
    if ('result' in outcome) return caller.resolve(outcome.result);
    const { thrown, name, code } = outcome;
    if (thrown instanceof Error && name !== undefined && name !== thrown.name) Object.assign(thrown, { name });
    if (thrown instanceof Error && code !== undefined && !('code' in thrown)) Object.assign(thrown, { code });
    caller.reject(thrown);
  }

  #die(cause: unknown): void {
    if (this.#hasEnded) return;
    // News of the death can overtake the worker's last messages.
    while (this.#channel.receive?.(0));
    this.stop(
      this.#hasStarted ? new BtrfsError('EIO', `the worker died: ${reasonOf(cause)}`, { cause }) : cannotStart(cause),
    );
  }
}
