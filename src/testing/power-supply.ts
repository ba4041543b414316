import { yieldToEventLoop } from '#platform';
import { BtrfsError } from '../base/errors.js';
import { host } from '../base/host-globals.js';

/** What the disks on one supply share. */
export class Circuit {
  operations = 0;
  cutAt = Infinity;
  isOn = true;
  disks = 0;
  /** Requests in flight, the last due first. The clock is simulated, so that their order depends on the seed alone. */
  readonly #inFlight: { due: number; complete(): void }[] = [];
  #clock = 0;
  #ticking = false;

  /** Resolves `delay` milliseconds later on the simulated clock, which runs no faster than the real one. */
  wait(delay: number): Promise<void> {
    return new Promise((complete) => {
      const due = this.#clock + delay;
      this.#inFlight.splice(this.#inFlight.findLastIndex((other) => other.due > due) + 1, 0, { due, complete });
      if (!this.#ticking) void this.#tick();
    });
  }

  async #tick(): Promise<void> {
    this.#ticking = true;
    const realStart = host.now() - this.#clock;
    // Each turn lets the caller react to one completion, and submit more, before the next is picked.
    for (await yieldToEventLoop(); this.#inFlight.length > 0; await yieldToEventLoop()) {
      const ahead = realStart + this.#inFlight.at(-1)!.due - host.now();
      if (ahead >= 1) await new Promise<void>((resolve) => host.setTimeout(resolve, ahead));
      const { due, complete } = this.#inFlight.pop()!;
      this.#clock = due;
      complete();
    }
    this.#ticking = false;
  }
}

/** The inside of a supply, for the simulator's own use. */
export let circuitOf: (supply: PowerSupply) => Circuit;

/** The power of one or more simulated disks, which they lose together and for good. @public */
export class PowerSupply {
  readonly #circuit = new Circuit();

  static {
    circuitOf = (supply) => supply.#circuit;
  }

  /** The writes, discards and flushes that the disks have carried out, counting one that the cut interrupted. */
  get operations(): number {
    return this.#circuit.operations;
  }

  /** Once this is false, every request fails with `EIO`, those in flight too. */
  get isOn(): boolean {
    return this.#circuit.isOn;
  }

  /** Cuts the power now. */
  cut(): void {
    this.#circuit.isOn = false;
  }

  /** Cuts the power during the given operation, counted from 1. A write may then land in part, and a flush is void. */
  cutAt(operation: number): void {
    if (!Number.isInteger(operation) || operation <= this.operations) {
      throw new BtrfsError(
        'EINVAL',
        `cannot cut the power at operation ${operation}: the next is ${this.operations + 1}`,
      );
    }
    this.#circuit.cutAt = operation;
  }
}
