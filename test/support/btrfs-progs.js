import { attempt, run } from './commands.js';
import { withImageFiles, withWritableImageFiles } from './images.js';
import { withLoopDevices } from './loop-devices.js';

/** All that `btrfs check` says of a sound volume. Any other line is a finding, whatever the exit status. */
const ROUTINE_LINES = [
  /^$/,
  /^Opening filesystem to check/,
  /^Checking filesystem on /,
  /^UUID: /,
  /^\[\d+\/\d+\] checking /,
  /^found \d+ bytes used, no error found$/,
  /^(total (csum|tree|fs tree|extent tree) bytes|btree space waste bytes|file data blocks allocated): \d+$/,
  /^ referenced \d+$/,
  // The proper state of an old free-space cache that a writer has invalidated.
  /^cache and super generation don't match, space cache will be invalidated$/,
];

/** btrfs-progs looks at every mounted loop device first, and gives up if one goes away meanwhile. */
async function attemptBesideOtherMounts(command, args, options) {
  for (let tries = 1; ; tries++) {
    const result = await attempt(command, args, options);
    const disturbed =
      /cannot scan \/dev\/loop/.test(result.stderr) ||
      (result.status !== 0 && /check(ing)? mount status/.test(result.stderr));
    if (!disturbed || tries === 5) return result;
  }
}

/** Runs `btrfs` and gives its output, as in `btrfs('inspect-internal', 'dump-super', path)`. */
export function btrfs(...args) {
  return run('btrfs', args);
}

/** Runs `mkfs.btrfs` on an image file, a `MemoryDevice` or a list of them, and gives that back. */
export async function mkfsBtrfs(images, args = []) {
  await withWritableImageFiles(images, async (paths) => {
    const { status, stderr } = await attemptBesideOtherMounts('mkfs.btrfs', ['--quiet', '--force', ...args, ...paths]);
    if (status !== 0) throw new Error(`mkfs.btrfs ${args.join(' ')} ended with ${status}:\n${stderr}`);
  });
  return images;
}

/** `btrfs check` on one path. The other devices of its volume must be attached already. */
export async function checkPath(path, { allow } = {}) {
  const check = (options) => attemptBesideOtherMounts('btrfs', ['check', '--check-data-csum', path], options);
  const { status, stdout, stderr } = await check();
  const output = stderr + stdout;
  let findings = output.split('\n').filter((line) => ![...ROUTINE_LINES, allow].some((known) => known?.test(line)));
  // Where it says that it expects a difference, it still lists it.
  if (
    output.includes('a difference in qgroup accounting is expected') &&
    allow?.test("Rescan hasn't been initialzied")
  ) {
    findings = findings.filter((line) => !/^(Counts for qgroup id: |(our|disk|diff):\t)/.test(line));
  }
  // When it rebuilds from parity, btrfs-progs 6.2 may read past its buffer. Only such a sum depends on the heap.
  const isRebuild = (line) => /^mirror [23] bytenr /.test(line);
  if (findings.some(isRebuild)) {
    const again = Object.values(await check({ env: { MALLOC_PERTURB_: '85' } })).join('\n');
    if (again.includes('no error found'))
      findings = findings.filter((line) => !isRebuild(line) || again.includes(line));
  }
  if (status !== 0 || findings.length > 0 || !output.includes('no error found')) {
    throw new Error(`btrfs check found problems (exit status ${status}):\n${findings.slice(0, 60).join('\n')}`);
  }
  return output;
}

/**
 * Throws unless `btrfs check --check-data-csum` finds nothing. Takes a path, a device, or a list of them for a volume
 * of several devices (which needs loop devices). `options.allow` matches lines that the test expects.
 */
export function btrfsCheck(images, options) {
  return withImageFiles(images, (paths) =>
    paths.length === 1 ? checkPath(paths[0], options) : withLoopDevices(paths, ([first]) => checkPath(first, options)),
  );
}
