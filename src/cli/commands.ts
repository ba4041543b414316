// What the command can do. The code of each group is loaded only when it runs.

import type { Call } from './call.js';
import {
  COMPRESSING,
  FORMATTING,
  IMPORTING,
  LISTING,
  OPENING,
  type Options,
  options,
  READING,
  variant,
} from './options.js';

export interface Command {
  readonly name: string;
  /** As the help shows them: `[NAME]` may be left out, and `NAME...` repeats. */
  readonly operands: string;
  readonly summary: string;
  readonly options: Options;
  /** Each without the program's and the command's name. */
  readonly examples: readonly string[];
  load(): Promise<(call: Call) => Promise<void>>;
}

const building = () => import('./commands/building.js');
const files = () => import('./commands/files.js');
const listing = () => import('./commands/ls.js');
const subvolumes = () => import('./commands/subvolumes.js');
const replication = () => import('./commands/replication.js');
const queries = () => import('./commands/queries.js');
const benchmark = () => import('./commands/bench.js');
const maintenance = () => import('./commands/maintenance.js');
const trees = () => import('./commands/dump-tree.js');

function command<Name extends string>(
  usage: string,
  summary: string,
  [module, action]: [() => Promise<Record<NoInfer<Name>, (call: Call) => Promise<void>>>, Name],
  accepted: Options,
  ...examples: string[]
): Command {
  const [, name, operands] = /^([a-z -]+) (.+)$/.exec(usage) as string[];
  const load = async () => (await module())[action];
  return { name, operands, summary, options: { ...accepted, ...options('help') }, examples, load };
}

const FILTERS = { value: 'FILTERS', optional: true };

export const COMMANDS: readonly Command[] = [
  command(
    'build IMAGE',
    'Make an image of a directory or a tar archive, by default as small as it can be',
    [building, 'build'],
    { ...IMPORTING, ...FORMATTING, ...options('threads') },
    'disk.img --from rootfs --owner 0:0',
    'disk.img --from rootfs.tar.zst --size 2G --compress zstd:3 --subvol home',
    'disk.img --from - --to @ --subvol default:@ < rootfs.tar',
  ),
  command(
    'add IMAGE',
    'Add a directory or a tar archive to an image: all of it, or nothing',
    [building, 'add'],
    { ...IMPORTING, ...OPENING },
    'disk.img --from overlay --owner 0:0',
    'disk.img --from app.tar.gz --to /opt/app',
  ),
  command(
    'mkfs IMAGE...',
    'Make an empty volume',
    [building, 'mkfs'],
    FORMATTING,
    'disk.img --size 1G --label data',
    'a.img b.img --size 1G --data raid1',
  ),
  command(
    'extract IMAGE PATH DEST',
    'Copy a tree to a directory, to a .tar or .tar.gz file, or as tar to -',
    [files, 'extract'],
    { ...variant('force', { help: 'replace a tar file that exists' }), ...READING },
    'disk.img /etc etc',
    'disk.img / rootfs.tar',
    'disk.img / - | zstd > rootfs.tar.zst',
  ),
  command(
    'ls IMAGE [PATH]',
    'List a directory',
    [listing, 'ls'],
    { ...options('long', 'all'), ...variant('recursive', { short: 'R' }), ...LISTING },
    'disk.img',
    '-l disk.img /etc',
    '-R --json disk.img',
  ),
  command('cat IMAGE PATH...', 'Print files', [files, 'cat'], READING, 'disk.img /etc/hostname'),
  command(
    'cp IMAGE SOURCE... DEST',
    'Copy in or out, as cp -a does. A path in the image starts with a colon',
    [files, 'cp'],
    {
      ...options('owner', 'no-xattrs'),
      ...variant('recursive', { help: 'changes nothing: directories are always copied whole' }),
      ...COMPRESSING,
      ...OPENING,
    },
    'disk.img hostname :/etc/ --owner 0:0',
    'disk.img :/etc/hostname .',
  ),
  command(
    'mkdir IMAGE PATH...',
    'Make directories',
    [files, 'mkdir'],
    { ...options('parents'), ...OPENING },
    '-p disk.img /var/lib/app',
  ),
  command(
    'rm IMAGE PATH...',
    'Remove files and directories',
    [files, 'rm'],
    { ...options('recursive'), ...variant('force', { help: 'pass over what does not exist' }), ...OPENING },
    '-r disk.img /var/cache',
  ),
  command('info IMAGE', 'Show the format, the devices and the use of space', [queries, 'info'], LISTING, 'disk.img'),
  command(
    'check IMAGE...',
    'Check a volume, and change nothing',
    [maintenance, 'check'],
    options('check-data-csum', 'json', 'partition', 'disk-sector-size'),
    'disk.img --check-data-csum',
  ),
  command('subvolume list IMAGE', 'List the subvolumes', [subvolumes, 'list'], LISTING, 'disk.img'),
  command('subvolume show IMAGE PATH', 'Describe a subvolume', [subvolumes, 'show'], LISTING, 'disk.img /home'),
  command('subvolume create IMAGE PATH...', 'Make subvolumes', [subvolumes, 'create'], OPENING, 'disk.img /home'),
  command(
    'subvolume snapshot IMAGE SOURCE DEST',
    'Make a snapshot',
    [subvolumes, 'snapshot'],
    { ...options('read-only'), ...OPENING },
    '-r disk.img /home /home-monday',
  ),
  command(
    'subvolume delete IMAGE PATH...',
    'Delete subvolumes, and free their space',
    [subvolumes, 'remove'],
    OPENING,
    'disk.img /home-monday',
  ),
  command(
    'subvolume get-default IMAGE',
    'Describe the subvolume that a mount shows',
    [subvolumes, 'getDefault'],
    LISTING,
    'disk.img',
  ),
  command(
    'subvolume set-default IMAGE PATH|ID',
    'Choose the subvolume that a mount shows',
    [subvolumes, 'setDefault'],
    OPENING,
    'disk.img /home',
    'disk.img 5',
  ),
  command(
    'subvolume set-read-only IMAGE PATH true|false',
    'Make a subvolume read-only or writable',
    [subvolumes, 'setReadOnly'],
    OPENING,
    'disk.img /home true',
  ),
  command(
    'send IMAGE PATH',
    'Write a read-only snapshot as a send stream',
    [replication, 'send'],
    {
      ...options('parent', 'clone-source', 'proto', 'compressed-data', 'file'),
      ...variant('force', { short: undefined }),
      ...READING,
    },
    'disk.img /monday > monday.stream',
    'disk.img /tuesday -p /monday | btrfs-ts receive backup.img /',
  ),
  command(
    'receive IMAGE DIR',
    'Make subvolumes of a send stream',
    [replication, 'receive'],
    { ...options('file', 'json'), ...COMPRESSING, ...OPENING },
    'backup.img / < monday.stream',
  ),
  command(
    'diff IMAGE FROM TO',
    'List what differs between two snapshots',
    [replication, 'diff'],
    LISTING,
    'disk.img /monday /tuesday',
  ),
  command(
    'du IMAGE [PATH...]',
    'Show how much space trees use and share',
    [queries, 'du'],
    LISTING,
    'disk.img /home /home-monday',
  ),
  command('fiemap IMAGE PATH', "List a file's extents", [queries, 'fiemap'], LISTING, 'disk.img /usr/bin/app'),
  command(
    'logical-resolve IMAGE ADDRESS',
    'List the files that use an address',
    [queries, 'logicalResolve'],
    { ...options('ignore-offset'), ...LISTING },
    'disk.img 13631488',
  ),
  command(
    'inode-resolve IMAGE INODE [SUBVOLUME]',
    'List the names of an inode',
    [queries, 'inodeResolve'],
    LISTING,
    'disk.img 257',
    'disk.img 257 /home',
  ),
  command(
    'bench IMAGE [PATH]',
    'Time fiemap, owner look-ups and disk usage, cold and warm, and change nothing',
    [benchmark, 'bench'],
    { ...options('files', 'lookups', 'seconds'), ...LISTING },
    'disk.img',
    'disk.img /home --files 100 --json',
  ),
  command(
    'scrub IMAGE',
    'Verify every copy of everything, and repair what has a good one',
    [maintenance, 'scrub'],
    { ...variant('read-only', { help: 'repair nothing' }), ...options('json'), ...OPENING },
    'disk.img',
    '-r a.img --device b.img',
  ),
  command(
    'balance IMAGE',
    'Move block groups, to pack them or to change their profile',
    [maintenance, 'balance'],
    {
      ...variant('data', {
        ...FILTERS,
        help: 'data: usage=N, convert=PROFILE, soft, devid=N, limit=N, profiles=A|B, stripes=, vrange=, drange=',
      }),
      ...variant('metadata', { ...FILTERS, help: 'metadata, with the same filters' }),
      system: { ...FILTERS, short: 's', help: 'system block groups, with the same filters' },
      ...variant('force', { help: 'allow less redundancy for metadata' }),
      ...options('dry-run', 'json'),
      ...OPENING,
    },
    'disk.img -dusage=50',
    'a.img --device b.img -dconvert=raid1,soft -mconvert=raid1,soft',
  ),
  command(
    'resize IMAGE [DEVID:]SIZE',
    'Grow or shrink a volume and its file: to a size, by +SIZE or -SIZE, or to min or max',
    [maintenance, 'resize'],
    OPENING,
    'disk.img +500M',
    'disk.img min',
  ),
  command(
    'dump-tree IMAGE',
    'Print the items of the trees',
    [trees, 'dumpTree'],
    { ...options('tree'), ...LISTING },
    'disk.img -t chunk',
  ),
];
