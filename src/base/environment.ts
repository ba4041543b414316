/** A point in time, as btrfs stores it. @public */
export interface Timestamp {
  /** Whole seconds since 1970. */
  readonly seconds: number;
  /** From 0 to 999,999,999. */
  readonly nanoseconds: number;
}

/** The engine's only sources of time and randomness. Replace them to make a run repeatable. @public */
export interface Environment {
  /** Milliseconds since 1970. */
  now(): number;
  /** Fills `bytes` with random values, for UUIDs and temporary names. */
  fillRandom(bytes: Uint8Array): void;
}

/** Splits milliseconds since 1970. */
export function timestampOf(milliseconds: number): Timestamp {
  const seconds = Math.floor(milliseconds / 1000);
  return { seconds, nanoseconds: Math.min(Math.round((milliseconds - seconds * 1000) * 1e6), 999_999_999) };
}

/** Splits nanoseconds since 1970. */
export function timestampOfNanoseconds(time: bigint): Timestamp {
  const billion = 1_000_000_000n;
  const nanoseconds = ((time % billion) + billion) % billion;
  return { seconds: Number((time - nanoseconds) / billion), nanoseconds: Number(nanoseconds) };
}
