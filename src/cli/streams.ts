import { createWriteStream, statSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { once } from 'node:events';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { BtrfsError } from '../base/errors.js';
import { hostCode, hostError } from '../node/host-error.js';
import { hostPath, hostPathText } from '../node/host/paths.js';
import { isRemote } from '../node/open-device.js';
import { replaceFile } from '../node/replace-file.js';
import type { Call } from './call.js';
import { writeOut } from './output.js';
import { UsageError } from './usage-error.js';

export function standardInput(what: string): AsyncIterable<Uint8Array> {
  if (process.stdin.isTTY) throw new UsageError(`standard input is a terminal: pipe ${what} in, or name its file`);
  return process.stdin;
}

function isImage(call: Call, path: string): boolean {
  const files = [call.operands[0], ...call.all('device')].filter((image) => !isRemote(image)).map(hostPathText);
  const [target, ...images] = [path, ...files].map((file) => statSync(hostPath(file), { throwIfNoEntry: false }));
  return images.some((image) => image && image.dev === target?.dev && image.ino === target.ino);
}

/** Refuses a destination that is the image being read. */
export function requireOtherFile(call: Call, path: string): void {
  if (isImage(call, path)) throw new UsageError(`'${path}' is the image itself`);
}

/** Writes a stream to standard output, which `-` names, or to a file. A failure leaves that as it was. */
export async function saveStream(
  call: Call,
  path: string,
  open: () => AsyncIterable<Uint8Array>,
  gzip = false,
): Promise<void> {
  if (path === '-') {
    if (process.stdout.isTTY) throw new UsageError('standard output is a terminal: redirect it, or name a file');
    for await (const chunk of open()) await writeOut(chunk);
    return;
  }
  requireOtherFile(call, path);
  call.guard();
  const old = statSync(hostPath(path), { throwIfNoEntry: false });
  const write = async (to: string, flags: 'w' | 'wx', flush = false): Promise<void> => {
    const output = createWriteStream(hostPath(to), { flags, flush });
    await once(output, 'open').catch((error: unknown) => {
      if (hostCode(error) !== 'EEXIST') throw hostError(error, 'open', path);
      throw new BtrfsError('EEXIST', `'${path}' exists: use \`force\` to replace it`);
    });
    try {
      await (gzip ? pipeline(open(), createGzip(), output) : pipeline(open(), output));
    } catch (error) {
      if (flags === 'wx') await rm(hostPath(to), { force: true });
      throw hostError(error, 'write', path);
    }
  };
  if (old && !old.isFile()) return write(path, 'w');
  return call.has('force') ? replaceFile(path, (partial) => write(partial, 'w', Boolean(old))) : write(path, 'wx');
}
