// While a script runs, just-bash blocks timers, `import()` and more. So each test has a new process, with nothing loaded.
import { join, resolve } from 'node:path';
import { expect } from 'vitest';
import { runProgram } from '../../support/examples.js';
import { itWith, loadImage, tempDir } from '../../support/judges.js';
import { client, NEWEST_NODE } from '../../support/runtimes.js';
import { finish, mountForTest } from '../../support/volume.js';

const SCRIPTS = [
  [
    'mkdir -p /work/src/deep && cd /work && echo grüß > src/a.txt && echo two >> src/a.txt; cat src/a.txt',
    'grüß\ntwo\n',
  ],
  [
    'cd /work; for i in 1 2 3; do echo "line $i" > src/deep/$i.log; done; echo src/*/[12].log',
    'src/deep/1.log src/deep/2.log\n',
  ],
  ['cd /work; cp -r src copy && mv copy/a.txt copy/b.txt && grep -rl two . | sort', 'copy/b.txt\nsrc/a.txt\n'],
  ["cd /work; sed -i 's/two/2/' src/a.txt; ln -s src/a.txt link; readlink link; tail -n 1 link", 'src/a.txt\n2\n'],
  ['cd /work; ln src/a.txt hard; chmod 600 hard; stat -c "%a %s" src/a.txt', '600 9\n'],
  [
    'cd /work; rm -r copy/deep; rm copy/b.txt; rmdir copy; ls; find . -name "3.*"',
    'hard\nlink\nsrc\n./src/deep/3.log\n',
  ],
  ['cat /missing 2>/dev/null || echo absent; test -e /dev || echo clean', 'absent\nclean\n'],
  ['cd /work; seq 50000 > n; for i in 1 2 3 4; do cat n n >> large; done; stat -c %s large', '2311152\n'],
  ['cd /work; gzip n && gunzip n.gz && tail -n 1 n', '50000\n'],
  ['cd /work; tar -cf src.tar src && mkdir out && tar -xf src.tar -C out && cat out/src/deep/2.log', 'line 2\n'],
];

const program = (options) => `
  import { createImage } from 'btrfs-ts/node';
  import { Bash } from 'just-bash';
  import { justBashFs } from ${JSON.stringify(resolve('examples/adapters/just-bash.js'))};

  const volume = await createImage('disk.img', { size: '256M', ...${JSON.stringify(options)} });
  const bash = new Bash({ fs: justBashFs(volume), cwd: '/' });
  const results = [];
  for (const [script] of ${JSON.stringify(SCRIPTS)}) {
    const { stdout, stderr, exitCode } = await bash.exec(script);
    results.push({ stdout, stderr, exitCode });
  }
  await volume.unmount();
  console.log(JSON.stringify({ results, warnings: volume.warnings }));`;

itWith(client('just-bash'), NEWEST_NODE).each([
  ['Node', {}, process.execPath],
  ['Node', { compress: 'zstd', threadPool: 2, commitInterval: 10 }, process.execPath],
  ['the newest Node', {}, NEWEST_NODE],
  ['the newest Node', { compress: 'zstd', threadPool: 2, commitInterval: 10 }, NEWEST_NODE],
])('just-bash runs scripts in %s, on an image with %j', async (_, options, node) => {
  const cwd = tempDir();
  const output = await runProgram(program(options), { cwd, command: [node], packages: [client('just-bash')] });
  const results = SCRIPTS.map(([, stdout]) => ({ stdout, stderr: '', exitCode: 0 }));
  expect(JSON.parse(output)).toEqual({ results, warnings: [] });

  const device = await loadImage(join(cwd, 'disk.img'));
  const volume = await mountForTest(device);
  expect(await volume.readFile('/work/out/src/a.txt', 'utf8')).toBe('grüß\n2\n');
  await finish(volume, device);
});
