import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { createImage } from 'btrfs-ts/node';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { makeScratch } from '../support/images.js';
import { attempt, btrfsCheck, describeWith, tempPath } from '../support/judges.js';
import { buildRelease, BUN, NEWEST_NODE } from '../support/runtimes.js';

/** Opens, writes to or unmounts the image at each line of its input, and answers in one line. */
const WRITER = `
  import { createInterface } from 'node:readline';
  import * as library from './dist/node/index.js';
  const [open, unmount] = [library['openImage' + process.env.FORM], 'unmount' + process.env.FORM];
  let fs;
  console.log('ready');
  for await (const line of createInterface({ input: process.stdin })) {
    try {
      if (line === 'write') await fs.writeFile('/file', String(process.pid)).then(() => fs.sync());
      else fs = line === 'open' ? await open(process.env.IMAGE, { threadPool: 0 }) : await fs[unmount]();
      console.log(fs ? ['open', ...fs.warnings].join() : 'closed');
    } catch (error) {
      console.log(error.code);
    }
  }`;

const PROGRAMS = {
  Node: process.execPath,
  'the newest Node': NEWEST_NODE,
  Bun: BUN,
  'Node, blocking': process.execPath,
  'the newest Node, blocking': NEWEST_NODE,
  'Bun, blocking': BUN,
  '0.1.0 on Node': process.execPath,
  '0.1.0 on the newest Node': NEWEST_NODE,
};
const names = Object.keys(PROGRAMS);
const isRelease = (name) => name.startsWith('0.1.0');
const isBun = (name) => name.startsWith('Bun');
const pairs = names.flatMap((first) => names.map((second) => [first, second]));

async function newImage() {
  const path = tempPath();
  await (await createImage(path, { size: '16M' })).unmount();
  return path;
}

describeWith(
  NEWEST_NODE,
  BUN,
  'git',
)('the one-writer lock', () => {
  let release;
  beforeAll(() => buildRelease('0.1.0', (release = makeScratch()).path));
  afterAll(() => release.remove());

  async function start(name, image) {
    const child = spawn(PROGRAMS[name], [...(isBun(name) ? [] : ['--input-type=module']), '-e', WRITER], {
      cwd: isRelease(name) ? release.path : undefined,
      env: { ...process.env, IMAGE: image, FORM: name.endsWith('blocking') ? 'Sync' : '' },
      stdio: ['pipe', 'pipe', 'inherit'],
    });
    onTestFinished(() => void child.kill('SIGKILL'));
    const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    expect((await lines.next()).value).toBe('ready');
    return {
      ask: async (line) => (child.stdin.write(`${line}\n`), (await lines.next()).value),
      kill: () => (child.kill('SIGKILL'), once(child, 'exit')),
    };
  }

  // 0.1.0 only tries a name that Bun cannot bind, and looks for no other.
  it.each(pairs.filter(([first, second]) => !(isBun(first) && isRelease(second))))(
    'held by %s keeps out %s, until it is closed or killed',
    async (firstName, secondName) => {
      const image = await newImage();
      const [first, second] = await Promise.all([start(firstName, image), start(secondName, image)]);
      expect([await first.ask('open'), await second.ask('open')]).toEqual(['open', 'EBUSY']);
      expect([await first.ask('close'), await first.ask('open')]).toEqual(['closed', 'open']);
      await first.kill();
      expect(await second.ask('open')).toBe('open');
    },
  );

  it.each(names.filter(isRelease))('held by Bun is missed by %s, so Bun stops at its next commit', async (name) => {
    const image = await newImage();
    const [bun, old] = await Promise.all([start('Bun', image), start(name, image)]);
    expect(await bun.ask('open')).toBe('open');
    expect([await old.ask('open'), await old.ask('write'), await old.ask('close')]).toEqual(['open', 'open', 'closed']);
    expect(await bun.ask('write')).toBe('EBUSY');
    await bun.kill();
    await btrfsCheck(image);
  });

  it('admits no two of those that open at the same moment', async () => {
    const image = await newImage();
    const writers = await Promise.all(
      ['Bun', 'Node', 'Bun, blocking', 'the newest Node', 'Node, blocking'].map((name) => start(name, image)),
    );
    let admitted = 0;
    for (let round = 0; round < 30; round++) {
      const answers = await Promise.all(writers.map((writer) => writer.ask('open')));
      expect([[], ['open']]).toContainEqual(answers.filter((answer) => answer !== 'EBUSY'));
      if (await writers[answers.indexOf('open')]?.ask('close')) admitted++;
    }
    expect(admitted).toBeGreaterThan(0);
  });

  it('is named in the warnings where --permission forbids it, as it does fsync', async () => {
    const script = `import { openImage } from 'btrfs-ts/node';
      const fs = await openImage(process.argv[1], { threadPool: 0 });
      console.log(fs.warnings.join());
      await fs.writeFile('/file', 'text');
      await fs.unmount().catch((error) => console.log(error.message));`;
    const flags = ['--permission', '--allow-fs-read=*', '--allow-fs-write=*', '--input-type=module'];
    const { stdout } = await attempt(NEWEST_NODE, [...flags, '-e', script, await newImage()]);
    expect(stdout).toMatch(/cannot be taken, .* ERR_ACCESS_DENIED.*\n.*fdatasync/);
  });
});
