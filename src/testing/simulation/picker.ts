import { SeededRandom } from '../../base/random.js';
import { SPARES } from './layouts.js';

const NOISE = new Uint8Array(1 << 21);
new SeededRandom(1).fill(NOISE);
const TEXT = NOISE.map((byte, at) => (at % 16 === 0 ? byte : 97 + (at % 7)));

/** How likely each name is, against the others. */
export type Weights = Readonly<Record<string, number>>;

/** The weights of those rows of a table that are among the features. */
export function weightsOf<Row extends { weight: number }>(
  table: Readonly<Record<string, Row>>,
  features: ReadonlySet<string>,
  test: (row: Row) => boolean = () => true,
): Weights {
  const rows = Object.entries(table).filter(([name, row]) => features.has(name) && test(row));
  return Object.fromEntries(rows.map(([name, { weight }]) => [name, weight]));
}

/** What bounds the choices of a run. */
export interface Limits {
  /** The bytes of one write. */
  readonly largest: number;
  /** Whether the volume is meant to fill up. */
  readonly tight?: boolean;
}

/** Makes random choices. */
export class Picker extends SeededRandom {
  /** Whether the volume may be nearly full, or at a quota. */
  tight: boolean;
  /** Whether a job may have changed the volume's profiles. */
  converted = false;
  #sparesTaken = 0;

  /** `devices` is the number that the volume was made with. */
  constructor(
    seed: number,
    readonly limits: Limits = { largest: 0 },
    readonly devices = 1,
  ) {
    super(seed);
    this.tight = limits.tight ?? false;
  }

  /** An empty list gives `undefined`, and draws a number all the same. */
  one<T>(list: ArrayLike<T>): T {
    return list[this.below(list.length)];
  }

  /** One name of `{ name: weight }`. */
  weighted<Name extends string>(weights: Readonly<Record<Name, number>>): Name {
    let rest = this.fraction() * Object.values<number>(weights).reduce((sum, weight) => sum + weight);
    return (Object.keys(weights) as Name[]).find((name) => (rest -= weights[name]) < 0)!;
  }

  /** The index of a blank disk, while there is one. */
  spare(): number | undefined {
    return this.#sparesTaken < SPARES ? this.devices + this.#sparesTaken++ : undefined;
  }

  deviceId(): number {
    return 1 + this.below(this.devices + this.#sparesTaken);
  }

  data(largest = this.limits.largest): Uint8Array {
    let length = this.below(this.chance(0.35) ? Math.min(largest, 2500) : largest);
    if (this.chance(0.25)) length -= length % 4096;
    return this.bytes(length);
  }

  bytes(length: number): Uint8Array {
    const start = this.below(NOISE.length - length);
    return (this.chance(0.5) ? NOISE : TEXT).subarray(start, start + length);
  }

  offset(file: { data: Uint8Array }): number {
    const offset = this.below(Math.min(file.data.length + 9000, 4 * this.limits.largest));
    return this.chance(0.5) ? offset - (offset % 4096) : offset;
  }
}
