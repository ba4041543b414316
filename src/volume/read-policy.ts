import { BtrfsError } from '../base/errors.js';
import type { Member } from './member.js';

const POLICIES = ['pid', 'round-robin', 'devid', 'latency'];
/** One read in this many goes round the mirrors, so that a device that was slow gets the chance to show otherwise. */
const PROBE_INTERVAL = 64;

/** Chooses the mirror for each read. */
export class ReadPolicy {
  readonly kind: string;
  /** The preferred device of `devid`. */
  readonly deviceId: number | undefined = undefined;
  private turn = 0;

  /** `mountId` stands in for the process id of `pid`: any number that stays the same during a mount. */
  constructor(
    text: string,
    private readonly mountId = 0,
  ) {
    const match = /^(?:(pid|round-robin|latency)|devid:(\d+))$/.exec(typeof text === 'string' ? text.trim() : '');
    if (!match) {
      throw new BtrfsError('EINVAL', `'${text}' is not a read policy: choose pid, round-robin, devid:N or latency`);
    }
    this.kind = match[1] ?? 'devid';
    if (match[2]) this.deviceId = Number(match[2]);
  }

  get name(): string {
    return this.deviceId === undefined ? this.kind : `devid:${this.deviceId}`;
  }

  /** Every policy, with this one in brackets, as Linux's sysfs lists them. */
  list(): string {
    return POLICIES.map((kind) => (kind === this.kind ? `[${this.name}]` : kind)).join(' ');
  }

  /** The index of the mirror to read. */
  choose(mirrors: readonly Member[]): number {
    if (this.kind === 'round-robin') return this.turn++ % mirrors.length;
    if (this.kind === 'latency') return this.quickest(mirrors);
    const preferred = mirrors.findIndex(({ item }) => item.id === this.deviceId);
    return preferred >= 0 ? preferred : this.mountId % mirrors.length;
  }

  private quickest(mirrors: readonly Member[]): number {
    if (++this.turn % PROBE_INTERVAL === 0) return (this.turn / PROBE_INTERVAL) % mirrors.length;
    let best = 0;
    for (let i = 1; i < mirrors.length; i++) if (expectedWait(mirrors[i]) < expectedWait(mirrors[best])) best = i;
    return best;
  }
}

/** A device that has not been timed yet counts as very quick, so it gets a read. */
function expectedWait({ latency, requests }: Member): number {
  return (latency || 1e-6) * (requests + 1);
}
