/** What a simulation has found. Its `cause` is the error that began it, such as the invariant's own. @public */
export class SimulationError extends Error {
  /** With the same other options, it fails again in the same way. */
  readonly seed: number;
  /** The names of the steps that had begun, in all mounts, before the failure or the power cut that shows it. */
  readonly steps: readonly string[];

  constructor(message: string, seed: number, steps: readonly string[], options?: { cause?: unknown }) {
    super(message, options);
    this.seed = seed;
    this.steps = steps;
  }

  static {
    this.prototype.name = 'SimulationError';
  }
}
