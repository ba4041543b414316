import { BtrfsError } from '../base/errors.js';
import type { SeededRandom } from '../base/random.js';
import type { ByteRange } from '../device/sparse-bytes.js';

/**
 * What can go wrong with one request.
 *
 * - `failRead`, `failWrite`, `failFlush`, `failDiscard`: it rejects with `EIO`. A failed write may land in part. After a
 *   failed flush some writes that it covered may never become durable, though reads still show them.
 * - `corruptRead`, `corruptWrite`: one bit flips on the way.
 * - `loseWrite`, `loseFlush`: it reports success and does nothing.
 * - `misdirectWrite`: it lands at another offset.
 * @public
 */
export type Fault =
  | 'failRead'
  | 'corruptRead'
  | 'failWrite'
  | 'corruptWrite'
  | 'loseWrite'
  | 'misdirectWrite'
  | 'failFlush'
  | 'loseFlush'
  | 'failDiscard';

/** The probability of each fault, for each request that it can befall. @public */
export type FaultRates = Partial<Record<Fault, number>>;

/** Which of the coming requests a fault befalls. @public */
export interface FaultTarget {
  /** Matching requests to spare first. 0 by default. */
  skip?: number;
  /** Requests to befall: 1 by default, `Infinity` for a lasting fault. */
  times?: number;
  /** Only requests that touch this range match. */
  within?: ByteRange;
}

/** The faults of each kind of request, its plain failure first. */
export const FAULTS = {
  read: ['failRead', 'corruptRead'],
  write: ['failWrite', 'corruptWrite', 'loseWrite', 'misdirectWrite'],
  flush: ['failFlush', 'loseFlush'],
  discard: ['failDiscard'],
} as const satisfies Record<string, readonly Fault[]>;

/** A kind of request. */
export type RequestKind = keyof typeof FAULTS;

function checkFault(fault: string): void {
  const known: string[] = Object.values(FAULTS).flat();
  if (!known.includes(fault))
    throw new BtrfsError('EINVAL', `unknown fault '${fault}': use one of ${known.join(', ')}`);
}

/** Decides the fault, if any, of each request. */
export class FaultPlan {
  #rates: FaultRates = {};
  #targets: (FaultTarget & { fault: Fault | 'fail'; skip: number; times: number })[] = [];

  /** Replaces the rates, and drops the targeted faults. */
  reset(rates: FaultRates): void {
    for (const [fault, rate] of Object.entries(rates)) {
      checkFault(fault);
      if (!(rate >= 0 && rate <= 1)) throw new BtrfsError('EINVAL', `the rate of ${fault} must be 0 to 1, not ${rate}`);
    }
    this.#rates = { ...rates };
    this.#targets = [];
  }

  add(fault: Fault | 'fail', { skip = 0, times = 1, within }: FaultTarget): void {
    if (fault !== 'fail') checkFault(fault);
    if (!(skip >= 0 && times >= 0)) throw new BtrfsError('EINVAL', "a fault's skip and times must be 0 or more");
    this.#targets.push({ fault, skip, times, within });
  }

  decide(kind: RequestKind, offset: number, length: number, random: SeededRandom): Fault | undefined {
    const possible: readonly Fault[] = FAULTS[kind];
    let decided: Fault | undefined;
    for (const target of this.#targets) {
      const { within } = target;
      const fault = target.fault === 'fail' ? possible[0] : target.fault;
      const touches = !within || (offset < within.offset + within.length && within.offset < offset + length);
      if (touches && possible.includes(fault) && target.skip-- <= 0 && target.times-- > 0) decided ??= fault;
    }
    return decided ?? possible.find((fault) => random.chance(this.#rates[fault] ?? 0));
  }
}
