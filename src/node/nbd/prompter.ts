import { host } from '../../base/host-globals.js';

/** Linux delays an acknowledgement by 40 ms or more. */
const STALL = 35;
const LONGEST_DELAY = 16;

/**
 * A server that leaves Nagle's algorithm on, as qemu-nbd 7 does, holds each small reply until the one before is
 * acknowledged, and our kernel delays that while we have nothing to send. Node cannot turn the delay off. So once a
 * server has stalled, this asks for a request to carry the acknowledgement. Rounds of 8 writes of 128 KiB went at
 * 23 MB/s without it.
 */
export class Prompter {
  #hasStalled = false;
  /** When a reply left others due, if nothing has been sent since. */
  #quietSince = Infinity;
  #delay = 1;
  #timer: NodeJS.Timeout | undefined;

  /** @param prompt - Sends any harmless request. */
  constructor(private readonly prompt: () => void) {}

  /** A request is on its way, with the acknowledgement of all replies so far; or the connection has ended. */
  cancel(): void {
    this.#quietSince = Infinity;
    host.clearTimeout(this.#timer);
  }

  /** A reply has come. `othersDue` does not count prompts. */
  replied(toPrompt: boolean, othersDue: boolean): void {
    const now = host.now();
    this.#hasStalled ||= now - this.#quietSince >= STALL;
    this.cancel();
    if (!othersDue) return;
    this.#quietSince = now;
    // A slow request must not keep prompts going to and fro.
    this.#delay = toPrompt ? 2 * this.#delay : 1;
    if (this.#hasStalled && this.#delay <= LONGEST_DELAY) this.#timer = host.setTimeout(this.prompt, this.#delay);
  }
}
