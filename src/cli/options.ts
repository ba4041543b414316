/** One option of the command. */
export interface Option {
  readonly help: string;
  /** What its value is called. A flag has none. */
  readonly value?: string;
  readonly short?: string;
  readonly repeats?: boolean;
  /** Its value may be left out, as with btrfs-progs' `-d` and `-dusage=50`. */
  readonly optional?: boolean;
}

const DEFINITIONS = {
  help: { short: 'h', help: 'show this page' },
  json: { help: 'print JSON' },
  force: { short: 'f', help: 'overwrite what is there' },
  threads: { value: 'N', help: 'worker threads: a number, or auto' },

  partition: { value: 'N', help: 'on a whole disk, the partition to use' },
  'disk-sector-size': { value: 'BYTES', help: 'the sector size of a disk with an MBR, where that is unclear' },
  subvolume: { value: 'PATH|ID', help: 'the subvolume that / is, in place of the default; 5 is the top level' },
  device: { value: 'IMAGE', repeats: true, help: 'a further device of the volume' },
  degraded: { help: 'go on although devices are missing' },
  rescue: { help: 'read what can be read of a damaged volume' },

  size: { value: 'SIZE', help: 'the size of the file, such as 512M or 1.5GiB' },
  label: { short: 'L', value: 'TEXT', help: "the volume's name" },
  uuid: { short: 'U', value: 'UUID', help: "the volume's UUID; random by default" },
  checksum: { value: 'NAME', help: 'crc32c (the default), xxhash, sha256 or blake2' },
  'node-size': { value: 'SIZE', help: 'the size of a tree block; 16K by default' },
  'sector-size': {
    value: 'SIZE',
    help: 'the unit of file data; 4K by default, and Linux mounts none above its page size',
  },
  data: { short: 'd', value: 'PROFILE', help: 'single (the default), dup, raid0, raid1, raid10, raid5 and so on' },
  metadata: { short: 'm', value: 'PROFILE', help: 'the same for trees; dup by default, and raid1 on several devices' },
  features: {
    short: 'O',
    value: 'LIST',
    help: 'features to turn on, or after ^ off, such as block-group-tree,^no-holes',
  },

  from: { value: 'DIR|TAR|-', help: 'a directory, or a tar archive (plain, gzip or zstd); - is standard input' },
  to: { value: 'PATH', help: 'where in the image the tree goes; / by default' },
  compress: { value: 'NAME', help: 'zstd, zlib or lzo, with a level such as zstd:9' },
  'compress-force': { value: 'NAME', help: 'the same, but tried even on data that looks hopeless' },
  owner: { value: 'UID:GID', help: 'the owner of everything that is copied in' },
  subvol: {
    value: '[KIND:]PATH',
    repeats: true,
    help: 'make a directory a subvolume; KIND is rw, ro, default or default-ro',
  },
  dedupe: { help: 'store identical files once, as reflinks' },
  'no-xattrs': { help: "leave a directory's xattrs out" },

  long: { short: 'l', help: 'show mode, owner, size and time' },
  all: { short: 'a', help: 'changes nothing: names with a dot are always shown' },
  recursive: { short: 'r', help: 'take directories with all that they hold' },
  parents: { short: 'p', help: 'make missing parents, and accept a directory that exists' },
  'read-only': { short: 'r', help: 'make it read-only' },
  parent: { short: 'p', value: 'PATH', help: 'send only what differs from this snapshot' },
  'clone-source': { short: 'c', value: 'PATH', repeats: true, help: 'another snapshot that the receiver has' },
  proto: { value: 'N', help: 'the version of the stream: 1 (the default) or 2' },
  'compressed-data': { help: 'send compressed extents as they are stored' },
  file: { short: 'f', value: 'FILE', help: 'the stream, in place of standard input or output' },
  'check-data-csum': { help: 'also verify all file data' },
  'ignore-offset': { short: 'o', help: 'list the users of any part of the extent' },
  tree: { short: 't', value: 'NAME|ID', repeats: true, help: 'only this tree, such as root, chunk, extent, fs or 256' },
  files: { value: 'N', help: 'the most files to map; 1000 by default' },
  lookups: { value: 'N', help: 'the most addresses to find the owners of; 1000 by default' },
  seconds: { value: 'N', help: 'the time after which a row is cut short; 10 by default' },
  'dry-run': { help: 'only list the block groups that would move' },
} as const satisfies Record<string, Option>;

export type OptionName = keyof typeof DEFINITIONS;
export type Options = Readonly<Record<string, Option>>;

/** Options by name. */
export function options(...names: OptionName[]): Options {
  return Object.fromEntries(names.map((name) => [name, DEFINITIONS[name]]));
}

/** An option with other words, or another form, for one command. */
export function variant(name: OptionName, changes: Partial<Option>): Options {
  return { [name]: { ...DEFINITIONS[name], ...changes } };
}

export const OPENING = options('partition', 'disk-sector-size', 'subvolume', 'device', 'degraded', 'threads');
export const READING = { ...OPENING, ...options('rescue') };
export const LISTING = { ...options('json'), ...READING };
export const COMPRESSING = options('compress', 'compress-force');
export const IMPORTING = { ...options('from', 'to', 'owner', 'subvol', 'dedupe', 'no-xattrs'), ...COMPRESSING };
export const FORMATTING = options(
  'size',
  'force',
  'label',
  'uuid',
  'checksum',
  'node-size',
  'sector-size',
  'data',
  'metadata',
  'features',
  'partition',
  'disk-sector-size',
);
