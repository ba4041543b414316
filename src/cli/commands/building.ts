import { type ImportOptions, planImport, type SubvolumeChoice } from '../../api/images/archives.js';
import { chooseLayout, type FormatFeatures, type MkfsOptions } from '../../api/images/mkfs.js';
import { ignore } from '../../base/errors.js';
import { parseSize } from '../../base/size.js';
import { buildImage } from '../../node/build-image.js';
import { createImage } from '../../node/images.js';
import { type HostOptions, type HostSource, importFrom } from '../../node/trees.js';
import type { Call } from '../call.js';
import { commonOptions, writing } from '../image.js';
import { standardInput } from '../streams.js';
import { asUsage, unknownWord, UsageError } from '../usage-error.js';
import { parseCount, parseOwner, squeeze } from '../values.js';

/** By the names that mkfs.btrfs gives them. */
const FEATURES: Record<string, keyof FormatFeatures> = {
  'mixed-bg': 'mixedGroups',
  'skinny-metadata': 'skinnyMetadata',
  'no-holes': 'noHoles',
  extref: 'extendedRefs',
  'free-space-tree': 'freeSpaceTree',
  'block-group-tree': 'blockGroupTree',
};

function parseFeatures(text: string): FormatFeatures {
  const features: FormatFeatures = {};
  const known = Object.keys(FEATURES);
  for (const word of squeeze(text).replaceAll('_', '-').split(',')) {
    const name = word.replace(/^\^/, '');
    if (!known.includes(name)) throw unknownWord('feature', name, known, `the features are ${known.join(', ')}`);
    features[FEATURES[name]] = name === word;
  }
  return features;
}

function parseSubvol(text: string): SubvolumeChoice {
  const [, kind = '', path] = /^(?:\s*(rw|ro|default|default-ro)\s*:\s*)?(.*)$/is.exec(text) as string[];
  if (path === '') throw new UsageError('--subvol needs a path');
  return { path, readOnly: /ro$/i.test(kind), default: /^default/i.test(kind) };
}

function formatOptions(call: Call, deviceCount: number): MkfsOptions & { size?: number } {
  const options = {
    label: call.text('label'),
    uuid: call.text('uuid'),
    checksum: call.value('checksum', squeeze),
    nodeSize: call.value('node-size', parseSize),
    sectorSize: call.value('sector-size', parseSize),
    data: call.value('data', squeeze),
    metadata: call.value('metadata', squeeze),
    features: call.value('features', parseFeatures),
    force: call.has('force'),
  } as MkfsOptions;
  asUsage(() => chooseLayout(options, deviceCount));
  const { partition, diskSectorSize } = commonOptions(call);
  return { ...options, partition, diskSectorSize, size: call.value('size', parseSize) };
}

/** The options of whatever copies files in. */
export function importOptions(call: Call): ImportOptions & HostOptions {
  const epoch = process.env.SOURCE_DATE_EPOCH;
  const options: ImportOptions & HostOptions = {
    to: call.text('to'),
    owner: call.value('owner', parseOwner),
    subvolumes: call.all('subvol').map(parseSubvol),
    dedupe: call.has('dedupe'),
    xattrs: !call.has('no-xattrs'),
    sourceDateEpoch: epoch ? parseCount(epoch, 'SOURCE_DATE_EPOCH, which is in seconds since 1970,') : undefined,
    onOmit: ({ path, reason }) => call.warn(`${path}: ${reason}`),
  };
  asUsage(() => planImport(options, ignore, false));
  return options;
}

function source(call: Call): HostSource {
  const from = call.text('from');
  if (!from) throw new UsageError('--from is missing: give a directory, a tar archive, or - for standard input');
  return from === '-' ? standardInput('a tar archive') : from;
}

export async function build(call: Call): Promise<void> {
  const options = { ...commonOptions(call), ...formatOptions(call, 1), ...importOptions(call) };
  call.guard();
  await buildImage(call.operands[0], source(call), { ...options, ...call.job() });
}

export function add(call: Call): Promise<void> {
  const [from, options] = [source(call), importOptions(call)];
  return writing(call, (fs) => importFrom(fs, from, { ...options, ...call.job() }));
}

export async function mkfs(call: Call): Promise<void> {
  call.guard();
  await (await createImage(call.operands, formatOptions(call, call.operands.length))).unmount();
}
