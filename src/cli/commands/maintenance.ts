import type { BalanceFilters } from '../../api/admin/balance.js';
import { check as checkDevices } from '../../api/images/check.js';
import { BtrfsError } from '../../base/errors.js';
import { formatSize, parseSize } from '../../base/size.js';
import type { BlockDevice } from '../../device/block-device.js';
import { openDevice } from '../../node/open-device.js';
import type { Call } from '../call.js';
import { commonOptions, reading, writing } from '../image.js';
import { asUsage, unknownWord, UsageError } from '../usage-error.js';
import { parseCount, squeeze } from '../values.js';

function counted(count: number, thing: string): string {
  return `${count} ${thing}${count === 1 ? '' : 's'}`;
}

export async function check(call: Call): Promise<void> {
  const { partition, diskSectorSize } = commonOptions(call);
  const devices: BlockDevice[] = [];
  try {
    for (const path of call.operands) devices.push(await openDevice(path, { readOnly: true }));
    const { problems } = await checkDevices(devices, {
      data: call.has('check-data-csum'),
      partition,
      diskSectorSize,
      ...call.job(),
    });
    if (problems.length > 0) process.exitCode = 1;
    const lines = problems.map(({ kind, message }) => `${kind}: ${message}`);
    await call.answer({ problems }, [
      ...lines,
      `${problems.length > 0 ? counted(problems.length, 'problem') : 'no problems'} found`,
    ]);
  } finally {
    for (const device of devices) await device.close?.();
  }
}

export function scrub(call: Call): Promise<void> {
  const repair = !call.has('read-only');
  return (repair ? writing : reading)(call, async (fs) => {
    const result = await fs.scrub({ repair, ...call.job() });
    const { bytes, corrected, correctable, uncorrectable, skippedBytes, files } = result;
    if (correctable + uncorrectable + skippedBytes > 0) process.exitCode = 1;
    await call.answer(result, [
      ...files.map(({ root, path }) => `damaged: ${path} in subvolume ${root}`),
      ...(skippedBytes > 0 ? [`${formatSize(skippedBytes)} could not be found, as trees are damaged`] : []),
      `${formatSize(bytes)} read: ${corrected} corrected, ${correctable} correctable, ${uncorrectable} uncorrectable`,
    ]);
  });
}

/** `N`, or `MIN..MAX` with either end left out. */
function parseBounds(text: string, name: string): number | { min?: number; max?: number } {
  const ends = text
    .split('..')
    .map((end) => (end === '' && text.includes('..') ? undefined : parseCount(end.replace(/%$/, ''), name)));
  if (ends.length > 2) throw new UsageError(`${name} must be a number or MIN..MAX, not '${text}'`);
  return ends.length === 1 ? (ends[0] as number) : { min: ends[0], max: ends[1] };
}

function parseRange(text: string, name: string): { start?: number; end?: number } {
  const ends = text.split('..');
  if (ends.length !== 2) throw new UsageError(`${name} must be START..END, not '${text}'`);
  const [start, end] = ends.map((size) => (size === '' ? undefined : parseSize(size, name)));
  return { start, end };
}

const FILTERS: Record<keyof BalanceFilters, (text: string, name: string) => unknown> = {
  usage: parseBounds,
  limit: parseBounds,
  stripes: parseBounds,
  devid: parseCount,
  drange: parseRange,
  vrange: parseRange,
  profiles: (text) => text.split('|'),
  convert: (text) => text,
  soft: () => true,
};

/** Filters as btrfs-progs writes them, such as `usage=50,limit=3`. */
function parseFilters(text: string): BalanceFilters {
  const known = Object.keys(FILTERS);
  const words = squeeze(text).split(',').filter(Boolean);
  return Object.fromEntries(
    words.map((word) => {
      const [name, ...value] = word.split('=');
      if (!known.includes(name)) throw unknownWord('filter', name, known, `the filters are ${known.join(', ')}`);
      if (name === 'soft' && value.length > 0) throw new UsageError('soft takes no value');
      return [name, FILTERS[name as keyof BalanceFilters](value.join('='), name)];
    }),
  );
}

export function balance(call: Call): Promise<void> {
  const [data, metadata, system] = ['data', 'metadata', 'system'].map((name) => call.value(name, parseFilters));
  const dryRun = call.has('dry-run');
  return (dryRun ? reading : writing)(call, async (fs) => {
    const result = await fs.balance({ data, metadata, system, dryRun, force: call.has('force'), ...call.job() });
    if (!dryRun) return call.answer(result, [`${counted(result.relocated, 'block group')} relocated`]);
    return call.table(result.selected, ['ADDRESS', 'LENGTH', 'USED', 'TYPE', 'PROFILE'], (group) => [
      group.address,
      group.length,
      group.used,
      group.type,
      group.profile,
    ]);
  });
}

export function resize(call: Call): Promise<void> {
  const [, device, sign, amount] = /^(?:([^:]*):)?\s*([+-]?)(.*)$/s.exec(call.operands[1]) as string[];
  const word = sign === '' ? squeeze(amount) : '';
  const size = word === 'min' || word === 'max' ? word : asUsage(() => parseSize(amount));
  const id = device === undefined ? undefined : parseCount(device, 'DEVID');
  return writing(call, async (fs) => {
    const devices = await fs.devices.list();
    if (id === undefined && devices.length > 1)
      throw new UsageError('the volume has several devices: name one, as in 2:+1G');
    const index = id === undefined ? 0 : devices.findIndex((known) => known.id === id);
    if (index < 0) throw new BtrfsError('ENODEV', `the volume has no device ${id}`);
    const before = devices[index];
    const wanted = typeof size === 'number' && sign !== '' ? before.size + (sign === '-' ? -size : size) : size;
    if (typeof wanted === 'number' && wanted <= 0)
      throw new BtrfsError('EINVAL', 'that would leave nothing of the device');
    await fs.devices.resize(before.id, wanted, call.job());
    const after = (await fs.devices.list())[index];
    await call.print([`device ${before.id}: ${formatSize(before.size)} -> ${formatSize(after.size)}`]);
  });
}
