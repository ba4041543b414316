import { BtrfsError } from '../../base/errors.js';
import type { BalanceItem, Bounds, ChunkFilters } from '../../format/balance-item.js';
import { ChunkType, type ProfileLayout, stripeSize } from '../../format/chunk.js';
import type { ChunkUse } from '../../procedures/chunk-uses.js';
import type { Volume } from '../../volume/volume.js';

/** The filters for the chunks of a type, if the balance takes any. */
export function filtersFor({ data, metadata, system }: BalanceItem, type: number): ChunkFilters | undefined {
  if (type === ChunkType.MIXED) return data ?? metadata;
  return type === ChunkType.DATA ? data : type === ChunkType.METADATA ? metadata : system;
}

function overlaps([from, to]: Bounds, start: number, length: number): boolean {
  return start < to && start + length > from;
}

/** Whether a chunk passes every filter but the limit. */
export function matchesFilters({ chunk, used }: ChunkUse, filters: ChunkFilters): boolean {
  const { profiles, usage, devid, drange, vrange, stripes, convert, soft } = filters;
  const length = chunk.end - chunk.start;
  const percent = (100 * used) / length;
  const onDevice = chunk.stripes.filter(({ deviceId }) => deviceId === devid);
  return (
    (!profiles || profiles.includes(chunk.profile)) &&
    (!usage || (percent >= usage[0] && (percent < usage[1] || used === 0))) &&
    (devid === undefined || onDevice.length > 0) &&
    (!drange || onDevice.some(({ offset }) => overlaps(drange, offset, stripeSize(chunk)))) &&
    (!vrange || overlaps(vrange, chunk.start, length)) &&
    (!stripes || (chunk.stripes.length >= stripes[0] && chunk.stripes.length <= stripes[1])) &&
    !(soft && chunk.profile === convert)
  );
}

/**
 * The chunks that a balance takes. Data goes first, since moving it changes metadata, and of each type the emptiest,
 * since those give back the most space for the least. A limit keeps the highest addresses, as in Linux.
 */
export function selectChunks(all: readonly ChunkUse[], item: BalanceItem): ChunkUse[] {
  return [ChunkType.DATA, ChunkType.MIXED, ChunkType.METADATA, ChunkType.SYSTEM].flatMap((type) => {
    const filters = filtersFor(item, type);
    const passing = filters ? all.filter((use) => use.chunk.type === type && matchesFilters(use, filters)) : [];
    const [least, most] = filters?.limit ?? [0, Infinity];
    return passing.length < least
      ? []
      : passing
          .reverse()
          .slice(0, most)
          .sort((first, second) => first.used - second.used);
  });
}

function redundancy({ copies, parity }: ProfileLayout): number {
  return copies + parity;
}

/** Refuses a balance that this volume cannot carry out, or should not without `force`. */
export function requirePossible(volume: Volume, item: BalanceItem): void {
  const devices = [...volume.members.values()].filter(({ device, seed }) => device && !seed).length;
  for (const { type, profile } of volume.chunks.all) {
    const { convert, devid } = filtersFor(item, type) ?? {};
    if (devid !== undefined) volume.requireDevice(devid);
    if (
      type === ChunkType.MIXED &&
      item.data &&
      item.metadata &&
      JSON.stringify(item.data) !== JSON.stringify(item.metadata)
    ) {
      throw new BtrfsError(
        'EINVAL',
        'data and metadata share the block groups of this volume, so their filters must be the same',
      );
    }
    if (convert && devices < convert.minDevices) {
      throw new BtrfsError(
        'EINVAL',
        `${convert.name} needs ${convert.minDevices} devices, and the volume has ${devices} to write to`,
      );
    }
    if (convert && type !== ChunkType.DATA && redundancy(convert) < redundancy(profile) && !item.force) {
      throw new BtrfsError(
        'EINVAL',
        `${convert.name} gives metadata less redundancy than ${profile.name}: pass \`force\` to convert it all the same`,
      );
    }
  }
}

/** A balance that goes on must not move again what it has moved, and Linux narrows its filters in the same way. */
export function forResumption(item: BalanceItem): BalanceItem {
  const narrow = (filters?: ChunkFilters): ChunkFilters | undefined =>
    filters && (filters.convert ? { ...filters, soft: true } : { ...filters, usage: filters.usage ?? [0, 90] });
  return { data: narrow(item.data), metadata: narrow(item.metadata), system: narrow(item.system), force: item.force };
}
