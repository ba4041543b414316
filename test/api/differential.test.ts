import hostFs from 'node:fs';
import { callbackify } from 'node:util';
import { toNodeFs } from 'btrfs-ts/fs';
import { describe, expect, it } from 'vitest';
import { isLaterNode } from '../support/host-node.js';
import { describeWith } from '../support/judges.js';
import { runFactor, seed } from '../support/property.js';
import { finish, mountForTest, newVolume } from '../support/volume.js';
import { BASIC_CALLS, BTRFS_CALLS, NODE_CALLS, Picker } from './differential/calls.js';
import { FORMS, inForm } from './differential/forms.js';
import { withLinuxFiles } from './differential/linux-files.js';
import { Model } from './differential/model.js';
import { PLACEHOLDER, Subject } from './differential/subject.js';

const CALLS_PER_ROUND = 300;
const CALLS_PER_LOOK = 25;
const ALL_FIELDS = ['code', 'errno', 'syscall', 'path', 'dest'];

const without = (names, table) => Object.fromEntries(Object.entries(table).filter(([name]) => !names.test(name)));

/** Node's `readFile` with a descriptor and a callback loses the error of a read. */
const HOST_FS = { ...hostFs, readFile: callbackify(async (file) => hostFs.readFileSync(file)) };

const flagsOf = async (fs, path) => {
  const { nodatacow, immutable, appendOnly } = await fs.getFlags(path);
  return { nodatacow, immutable, appendOnly };
};

/** The calls that docs/differences.md lists. */
async function isKnownDifference(fs, name, args, form) {
  const statOf = (path) => fs.stat(path).catch(() => undefined);
  const stats = await statOf(name === 'utimes' || name === 'open' ? args[1] : args[0]);
  if (name === 'readdirTypes' && args[1].recursive && isLaterNode) {
    const entries = await fs.readdir(...args).catch(() => []);
    const links = entries.filter((entry) => entry.isSymbolicLink());
    for (const { parentPath, name } of links) if ((await statOf(`${parentPath}/${name}`))?.isDirectory()) return true;
  }
  // Node 20 copies into a directory in spite of errorOnExist.
  if (name === 'cp' && !isLaterNode && args[2].errorOnExist && !args[2].force && stats?.isDirectory()) {
    if ((await statOf(args[1]))?.isDirectory()) return true;
  }
  if (name === 'writeFile' && form === 'callback' && args[1].length === 0 && args[2] === 'r') return true;
  if (name === 'copyFile') return stats?.isDirectory();
  if (name === 'setFlags' && 'nodatacow' in args[1] && stats?.isFile() && stats.size + stats.blocks > 0) return true;
  return stats?.ino === PLACEHOLDER && !['rmdir', 'rename', 'readdir'].includes(name);
}

/** Makes the same calls on a new volume and on the judge. Gives how often each call succeeded. */
async function compare(roundSeed, table, judge, settings, more, form = 'promise') {
  const synchronous = form === 'Sync';
  const { fs, device } = await newVolume({ ...settings, options: { ...settings.options, synchronous } });
  const ours = new Subject(inForm(form, toNodeFs(fs), fs), '', judge.errorFields);
  const pick = new Picker(roundSeed);
  const succeeded = new Set();
  try {
    for (let count = 1; count <= CALLS_PER_ROUND; count++) {
      const { name, args, run } = pick.call(table);
      if (await isKnownDifference(fs, name, args, form)) continue;
      const where = `SEED=${roundSeed}, ${form} call ${count}: ${name} ${JSON.stringify(args)}`;
      const outcome = await ours.outcome(run);
      const expected = await judge.outcome(run);
      // We name the caller's path even where Node names none, or a part of it.
      if (expected.syscall && (expected.path === undefined || name === 'mkdirAll')) outcome.path = expected.path;
      // Node's recursive mkdir hides this error behind that of a stat.
      if (name === 'mkdirAll' && outcome.code === 'EROFS' && expected.code === 'ENOENT') continue;
      // Which of two reasons to refuse comes first depends on the kernel's version.
      const isSlashed = name === 'rename' && args.some((path) => path.endsWith('/'));
      if (isSlashed && outcome.code === 'ENOTDIR' && expected.code === 'ENOTEMPTY') continue;
      expect(outcome, where).toEqual(expected);
      if ('value' in outcome) succeeded.add(name);
      if (count % CALLS_PER_LOOK !== 0) continue;
      const tree = await ours.tree(more);
      expect(tree, where).toEqual(await judge.tree(more));
      pick.learn(tree);
      if (pick.chance(30)) await fs.sync();
    }
  } finally {
    await judge.closeAll();
  }
  await finish(fs, device);
  const again = await mountForTest(device, { readOnly: true });
  expect(await new Subject(again, '').tree(more)).toEqual(await judge.tree(more));
  await again.unmount();
  return succeeded;
}

const SETTINGS = [
  {},
  { options: { compress: 'zstd:1', dirtySize: '1M' } },
  { format: { nodeSize: 4096, features: { noHoles: false } }, options: { cacheSize: '256K' } },
];

/** Runs rounds under each of the settings, and a few more while some call has been tested by its failures alone. */
async function inRounds(rounds, table, round) {
  const succeeded = new Set();
  const untested = () => Object.keys(table).filter((name) => !succeeded.has(name));
  for (let index = 0; index < rounds * runFactor || (untested().length > 0 && index < 10); index++) {
    const roundSeed = seed + index;
    for (const name of await round(roundSeed, SETTINGS[roundSeed % SETTINGS.length])) succeeded.add(name);
  }
  expect(untested()).toEqual([]);
}

describe('random calls', () => {
  it('give what the model gives', () =>
    inRounds(3, BASIC_CALLS, (roundSeed, settings) =>
      compare(roundSeed, BASIC_CALLS, new Subject(new Model(), '', ['code']), settings),
    ));
});

describeWith('linux', 'python3')('random calls on a Linux mount', () => {
  const againstLinux = (rounds, calls, fields, more) => {
    // A later Node gives a copy the owner of its source, so a round there either copies or changes owners.
    const tableFor = (roundSeed) => (isLaterNode ? without(roundSeed % 2 ? /chown/ : /^(cp|copyFile)$/, calls) : calls);
    return withLinuxFiles((linux, top) =>
      inRounds(rounds, calls, async (roundSeed, settings) => {
        await linux.subvolumes.create(`${top}/${roundSeed}`);
        // Three seeds in a row have the three forms, and nine have each with each of the settings.
        const form = FORMS[(roundSeed + Math.floor((roundSeed - seed) / 3)) % 3];
        // Node's cpSync and rmSync are other programs than its cp and rm, with other errors. Ours are one.
        const judge = { ...inForm(form, HOST_FS, linux), cp: linux.cp, rm: linux.rm };
        const subject = new Subject(judge, `${top}/${roundSeed}`, fields);
        return compare(roundSeed, tableFor(roundSeed), subject, settings, more, form);
      }),
    );
  };

  it('give what node:fs gives', () => {
    return againstLinux(3, without(/xattr/, { ...BASIC_CALLS, ...NODE_CALLS }), ALL_FIELDS);
  });

  // Node's rm works in parallel, so what it leaves when it meets an immutable file varies.
  it("give what Linux gives for btrfs's own features", () =>
    againstLinux(3, without(/^rm$/, { ...BASIC_CALLS, ...NODE_CALLS, ...BTRFS_CALLS }), ['code'], flagsOf));
});
