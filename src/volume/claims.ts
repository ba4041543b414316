// Which device objects are in use, so that one is never written by two mounts, or formatted under a mount.

import { BtrfsError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import type { Task } from '../task/task.js';
import type { Volume } from './volume.js';

type Use = 'read' | 'write' | 'format';

/** The bytes from `start` to `end` of a device. */
interface Region {
  readonly device: BlockDevice;
  readonly start: number;
  readonly end: number;
}

interface Claim extends Region {
  readonly use: Use;
  /** Only on claims to write, so that a reader which is never unmounted can be collected. */
  readonly writer: MountClaims | undefined;
}

const REFUSALS: Record<Use, string> = {
  read: 'the device is mounted: unmount it first',
  write: 'the device is mounted for writing: unmount it there first',
  format: 'the device is being formatted, or is joining a volume',
};

const claimsByDevice = new WeakMap<BlockDevice, Set<Claim>>();

/** Where the writes to a device land, behind all of our wrappers. */
function regionOf(given: BlockDevice): Region {
  let [device, start, end] = [given, 0, Infinity];
  for (let inner = device.writesTo; inner; inner = device.writesTo) {
    [start, end] = [inner.offset + start, inner.offset + Math.min(end, device.size)];
    device = inner.device;
  }
  return { device, start, end };
}

function overlap(first: Region, second: Region): boolean {
  return first.device === second.device && first.start < second.end && second.start < first.end;
}

function claimsOn(region: Region): Claim[] {
  return [...(claimsByDevice.get(region.device) ?? [])].filter((claim) => overlap(claim, region));
}

function addClaim(region: Region, use: Use, writer: MountClaims | undefined): Claim {
  const claim = { ...region, use, writer };
  claimsByDevice.set(region.device, (claimsByDevice.get(region.device) ?? new Set<Claim>()).add(claim));
  return claim;
}

function removeClaims(claims: readonly Claim[]): void {
  for (const claim of claims) claimsByDevice.get(claim.device)?.delete(claim);
}

/** Runs `work`, which overwrites the devices, unless one is in use. Meanwhile only `writer` can mount them for writing. */
export function* whileFormatting<T>(
  devices: readonly BlockDevice[],
  work: () => Task<T>,
  writer?: MountClaims,
): Task<T> {
  const regions = devices.map(regionOf);
  if (regions.some((region, index) => regions.slice(0, index).some((other) => overlap(region, other)))) {
    throw new BtrfsError('EINVAL', 'one device was given twice');
  }
  const rival = regions.flatMap(claimsOn).at(0);
  if (rival) throw new BtrfsError('EBUSY', REFUSALS[rival.use]);
  const claims = regions.map((region) => addClaim(region, 'format', writer));
  try {
    return yield* work();
  } finally {
    removeClaims(claims);
  }
}

/** The claims of one mount on its devices. Those of a reader keep out no writer, only formatting. */
export class MountClaims {
  private held: Claim[] = [];
  private use: Use | undefined = undefined;

  constructor(
    private readonly volume: Volume,
    /** Whether a failure has turned the mount read-only for good. */
    private readonly hasAborted: () => boolean,
    private readonly warn: (warning: string) => void,
  ) {}

  holdForReading(): void {
    this.use = 'read';
    this.update();
  }

  /** Fails with `EBUSY` if a device has another writer, or has had one since this mount read its superblock. */
  *holdForWriting(): Task<void> {
    // It will be refused for its own failure.
    if (this.hasAborted()) return;
    for (const { device, seed } of this.volume.members.values()) {
      if (!device || seed) continue;
      const rival = claimsOn(regionOf(device)).find(
        ({ use, writer }) => use !== 'read' && writer !== this && !writer?.hasAborted(),
      );
      if (rival) throw new BtrfsError('EBUSY', REFUSALS[rival.use]);
    }
    this.use = 'write';
    this.update();
    yield* this.volume.requireSoleWriter();
  }

  release(): void {
    this.use = undefined;
    this.update();
  }

  /** Runs `work`, which makes `device` a member, unless that is in use. */
  *whileJoining<T>(device: BlockDevice, work: () => Task<T>): Task<T> {
    const same = [...this.volume.members.values()].find((member) => member.device === device);
    if (same) throw new BtrfsError('EEXIST', `the device is part of the volume already, as ${same.name}`);
    try {
      return yield* whileFormatting([device], work, this);
    } finally {
      this.update();
    }
  }

  /** Follows a change in the set of devices. */
  update(): void {
    removeClaims(this.held);
    this.held = [];
    if (!this.use) return;
    for (const { device, seed } of this.volume.members.values()) {
      if (!device) continue;
      const region = regionOf(device);
      const writes = this.use === 'write' && !seed;
      this.held.push(writes ? addClaim(region, 'write', this) : addClaim(region, 'read', undefined));
      if (writes && region.device.lockWarning) this.warn(region.device.lockWarning);
    }
  }
}
