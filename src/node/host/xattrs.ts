// Node has no call for xattrs, so one run of getfattr reads those of a whole tree.

import { basename, dirname } from 'node:path';
import { AbortError } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import type { Omit } from '../../jobs/archive/entry.js';
import { hostCode } from '../host-error.js';

/** Xattrs by the path of an entry. */
export type TreeXattrs = Map<string, Map<string, Uint8Array>>;

const FILE_LINE = '# file: ';

/** getfattr writes some bytes as a backslash and three octal digits. `text` has one character for each byte. */
function unquote(text: string): string {
  const bytes = text.replace(/\\([0-7]{3})/g, (_, digits: string) => String.fromCharCode(parseInt(digits, 8)));
  return decodeText(Buffer.from(bytes, 'latin1'));
}

function parseDump(dump: string, top: string): TreeXattrs {
  const tree: TreeXattrs = new Map();
  let xattrs = new Map<string, Uint8Array>();
  for (const line of dump.split('\n')) {
    if (line.startsWith(FILE_LINE)) {
      tree.set(unquote(line.slice(FILE_LINE.length)).slice(top.length + 1), (xattrs = new Map()));
    } else if (line !== '') {
      const [name, value = ''] = line.split('=');
      xattrs.set(unquote(name), Buffer.from(value.slice('0x'.length), 'hex'));
    }
  }
  return tree;
}

/** The xattrs of a file, or of a directory and all below it. `path` leads through no symlink. */
export async function readTreeXattrs(
  path: string,
  isDirectory: boolean,
  omit: Omit,
  signal: AbortSignal | undefined,
): Promise<TreeXattrs> {
  const { execFile } = await import('node:child_process');
  const [cwd, top] = isDirectory ? [path, '.'] : [dirname(path), `./${basename(path)}`];
  const args = [
    '--recursive',
    '--physical',
    '--no-dereference',
    '--absolute-names',
    '--dump',
    '--match=-',
    '--encoding=hex',
  ];
  const settings = {
    cwd,
    signal,
    encoding: 'latin1',
    maxBuffer: Infinity,
    env: { ...process.env, LC_ALL: 'C' },
  } as const;
  const { error, dump, complaints } = await new Promise<{ error: Error | null; dump: string; complaints: string }>(
    (resolve) =>
      execFile('getfattr', [...args, top], settings, (error, dump, complaints) => resolve({ error, dump, complaints })),
  );
  if (signal?.aborted) throw new AbortError(signal.reason);
  if (hostCode(error) === 'ENOENT') {
    omit(
      '',
      'any xattrs were left out, as Node cannot read them: install getfattr (package attr), or give a tar archive',
    );
  } else if (error && complaints === '') omit('', `any xattrs were left out: ${error.message.trim()}`);
  for (const line of complaints.split('\n')) {
    if (line !== '' && !line.endsWith('Operation not supported')) omit('', `xattrs were left out: ${unquote(line)}`);
  }
  return parseDump(dump, top);
}
