// Node has no call for xattrs, so one run of getfattr reads those of a whole tree.

import type { BigIntStats } from 'node:fs';
import { basename, dirname } from 'node:path';
import { AbortError, ignore, reasonOf } from '../../base/errors.js';
import { decodeText } from '../../base/text.js';
import { denyToAllButOwner } from '../../format/acl.js';
import { Mode } from '../../format/inode-item.js';
import { modeWithoutXattrs } from '../../jobs/archive/dropped-acls.js';
import { NO_XATTRS, type Omit, type TreeEntry } from '../../jobs/archive/entry.js';
import { hostCode } from '../host-error.js';

/** Xattrs by the path of an entry. */
type TreeXattrs = Map<string, Map<string, Uint8Array>>;

const FILE_LINE = '# file: ';
const DUMP_ARGUMENTS = [
  '--recursive',
  '--physical',
  '--no-dereference',
  '--absolute-names',
  '--dump',
  '--encoding=hex',
];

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

/** A program's output has one character for each byte. */
async function runProgram(
  command: string,
  args: readonly string[],
  cwd: string,
  signal: AbortSignal | undefined,
): Promise<{ error: unknown; output: string; complaints: string }> {
  const { execFile } = await import('node:child_process');
  const env = { ...process.env, LC_ALL: 'C' };
  const settings = { cwd, signal, env, encoding: 'latin1', maxBuffer: Infinity } as const;
  const result = await new Promise<{ error: unknown; output: string; complaints: string }>((resolve) => {
    try {
      execFile(command, args, settings, (error, output, complaints) => resolve({ error, output, complaints }));
    } catch (error) {
      // Node's permission model refuses at once.
      resolve({ error, output: '', complaints: '' });
    }
  });
  if (signal?.aborted) throw new AbortError(signal.reason);
  return result;
}

/** What Node cannot tell of the files in a tree. */
export class HostXattrs {
  private constructor(
    private readonly keeps: boolean,
    private readonly tree: TreeXattrs,
    /** The inode numbers of the files with an ACL that could not be read. */
    private readonly unreadAcls: ReadonlySet<string>,
    private readonly omit: Omit,
  ) {}

  /**
   * Reads a file, or a directory and all below it. `path` leads through no symlink. ACLs are read even if xattrs are not
   * to be kept, because the mode of a file with one allows too much by itself.
   */
  static async read(
    path: string,
    isDirectory: boolean,
    keeps: boolean,
    omit: Omit,
    signal: AbortSignal | undefined,
  ): Promise<HostXattrs> {
    const [cwd, top] = isDirectory ? [path, '.'] : [dirname(path), `./${basename(path)}`];
    const match = keeps ? '--match=-' : '--match=^system[.].*acl';
    const { error, output, complaints } = await runProgram('getfattr', [...DUMP_ARGUMENTS, match, top], cwd, signal);
    const failed = error && complaints === '';
    const report = keeps ? omit : ignore;
    if (hostCode(error) === 'ENOENT') {
      report(
        '',
        'any xattrs were left out, as Node cannot read them: install getfattr (package attr), or give a tar archive',
      );
    } else if (failed) report('', `any xattrs were left out: ${reasonOf(error).trim()}`);
    for (const line of complaints.split('\n')) {
      if (line !== '' && !line.endsWith('Operation not supported'))
        report('', `xattrs were left out: ${unquote(line)}`);
    }
    // ls cannot show an ACL, but marks a file that has one with a plus.
    const listing = failed ? (await runProgram('/bin/ls', ['-Ralinq', top], cwd, signal)).output : '';
    const unreadAcls = new Set(Array.from(listing.matchAll(/^ *(\d+) \S{10}\+/gm), ([, inode]) => inode));
    return new HostXattrs(keeps, parseDump(output, top), unreadAcls, omit);
  }

  /** The xattrs to store for a file, and the mode that goes with them. */
  describe(path: string, stats: BigIntStats): Pick<TreeEntry, 'mode' | 'xattrs'> {
    const xattrs = this.tree.get(path) ?? NO_XATTRS;
    const given = Number(stats.mode);
    const isUnread = this.unreadAcls.size > 0 && this.unreadAcls.has(String(stats.ino));
    if (this.keeps && !isUnread) return { mode: given, xattrs };
    const mode = isUnread ? denyToAllButOwner(given) : modeWithoutXattrs(given, xattrs);
    if (mode !== given) {
      this.omit(path, `its ACL was left out, so its mode is narrowed to ${(mode & Mode.PERMISSIONS).toString(8)}`);
    }
    return { mode, xattrs: NO_XATTRS };
  }
}
