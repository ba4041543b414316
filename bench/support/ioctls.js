// Asks Linux what the library is asked, through ioctls.c, and gives the answers in the library's own shapes.
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { getSystemErrorName } from 'node:util';
import { run } from '../../test/support/commands.js';

const inGroups = (numbers, size, make) =>
  Array.from({ length: numbers.length / size }, (_, i) => make(...numbers.slice(i * size, (i + 1) * size)));

/** Compiles the helper into `directory`. Each call gives `{ answers, milliseconds }`; a failed query gives its code. */
export async function buildIoctls(directory) {
  const program = join(directory, 'ioctls');
  await run('cc', ['-O2', '-o', program, fileURLToPath(new URL('ioctls.c', import.meta.url))]);
  const ask = async (args, decode) => {
    const lines = (await run(program, args)).split('\n').slice(0, -1);
    const milliseconds = Number(lines.pop());
    const answers = lines.map((line) =>
      line.startsWith('-') ? getSystemErrorName(Number(line)) : decode(line.split(' ').filter(Boolean).map(Number)),
    );
    return { answers, milliseconds };
  };
  const ranges = (queries) => queries.flatMap(({ path, start = 0, length = -1 }) => [path, start, length]);
  return {
    fiemap: (queries, rounds = 1) =>
      ask(['fiemap', rounds, ...ranges(queries)], (numbers) =>
        inGroups(numbers, 4, (offset, address, length, flags) => ({ offset, address, length, flags })),
      ),
    count: (queries) => ask(['count', 1, ...ranges(queries)], ([count]) => count),
    /** Linux promises no order, so its answers are sorted as ours are. */
    inodes: (mount, addresses, { ignoreOffset = false, rounds = 1 } = {}) =>
      ask([ignoreOffset ? 'starts' : 'inodes', rounds, mount, ...addresses], (numbers) =>
        inGroups(numbers, 3, (inode, offset, root) => ({ root, inode, offset })).sort(
          (a, b) => a.root - b.root || a.inode - b.inode || a.offset - b.offset,
        ),
      ),
  };
}
