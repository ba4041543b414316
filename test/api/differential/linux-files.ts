import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs/promises';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { mkfs, MemoryDevice } from 'btrfs-ts';
import { withLinuxMount } from '../../support/judges.js';

const KEEP_SIZE = 1;
const PUNCH_HOLE = 2;
const ZERO_RANGE = 16;

/** The calls that we add to node:fs, made by a Python process. */
function addedCalls(ask) {
  const shared = (name) => (source, target, range) =>
    ask(name, source, target, range.sourceOffset, range.targetOffset, range.length);
  const plain = ['setxattr', 'listxattr', 'removexattr', 'getFlags', 'setFlags'];
  return {
    ...Object.fromEntries(plain.map((name) => [name, (...args) => ask(name, ...args)])),
    getxattr: async (path, name) => Buffer.from(await ask('getxattr', path, name), 'hex'),
    mknod: (path, mode, { major = 0, minor = 0 } = {}) => ask('mknod', path, mode, major, minor),
    reflink: shared('reflink'),
    dedupe: shared('dedupe'),
    subvolumes: {
      create: (path) => ask('subvolume', path),
      snapshot: (source, target, { readOnly = false } = {}) => ask('snapshot', source, target, readOnly),
    },
    async open(...args) {
      const handle = await fs.open(...args);
      const path = `/proc/${process.pid}/fd/${handle.fd}`;
      const fallocate = (mode) => (offset, length, options) =>
        ask('fallocate', path, mode | (options?.keepSize ? KEEP_SIZE : 0), offset, length);
      return Object.assign(handle, {
        allocate: fallocate(0),
        punchHole: fallocate(PUNCH_HOLE | KEEP_SIZE),
        zeroRange: fallocate(ZERO_RANGE),
        seek: (offset, whence) => ask('seek', path, offset, whence),
      });
    },
  };
}

/** Starts a script of this folder. `ask(name, ...args)` makes one of its calls. */
export function startPython(script, ...args) {
  const python = spawn('python3', [fileURLToPath(new URL(script, import.meta.url)), ...args], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const closed = once(python, 'close');
  const answers = createInterface({ input: python.stdout })[Symbol.asyncIterator]();
  return {
    async ask(...request) {
      python.stdin.write(`${JSON.stringify(request)}\n`);
      const { value, code } = JSON.parse((await answers.next()).value);
      if (code) throw Object.assign(new Error(code), { code });
      return value ?? undefined;
    },
    async stop() {
      python.stdin.end();
      await closed;
    },
  };
}

/** Runs `work(files, directory)` on an empty Linux mount, where `files` is node:fs/promises with our added calls. */
export async function withLinuxFiles(work, mountOptions = '') {
  const device = new MemoryDevice('512M');
  await mkfs(device);
  const umask = process.umask(0o022);
  const { ask, stop } = startPython('linux-calls.py');
  try {
    return await withLinuxMount(device, ['noatime', mountOptions], (top) => work({ ...fs, ...addedCalls(ask) }, top));
  } finally {
    process.umask(umask);
    await stop();
  }
}
