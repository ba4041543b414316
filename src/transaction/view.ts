import type { Hold, Holds } from '../space/holds.js';

/** A committed state. Nothing that it points to is reused until it is closed. */
export class View<T> {
  private readonly hold: Hold;

  constructor(
    readonly state: T,
    private readonly holds: Holds,
  ) {
    this.hold = holds.take();
    holds.views.enter();
  }

  /** Whether a commit has come since it was opened. */
  get outdated(): boolean {
    return this.hold.freed !== undefined;
  }

  close(): void {
    this.holds.release(this.hold);
    this.holds.views.leave();
  }
}
