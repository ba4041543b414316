// Trees and archives for the tests of building and extracting, made and described by other people's tools.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run, tempDir } from './judges.js';
import { noise, prose } from './volume.js';

export const isRoot = process.getuid?.() === 0;
export const UUID = '01234567-89ab-4cde-8f01-23456789abcd';
export const XATTRS = "--xattrs --xattrs-include='*' --numeric-owner";

/** Runs a shell script in a directory, and gives its output with one character for each byte. */
export const sh = (cwd, script) => run('bash', ['-euo', 'pipefail', '-c', script], { cwd, encoding: 'latin1' });

const AWKWARD = String.raw`
  long=$(printf 'n%.0s' {1..200})
  mkdir -p etc empty usr/lib "$long/$long" locked
  echo host > etc/hostname; : > etc/nothing
  echo deep > "$long/$long/$long"; ln "$long/$long/$long" usr/deep; ln noise usr/lib/noise
  echo odd > $'not\xffutf8'; echo lines > $'new\nline\\ é'
  ln -s usr/lib lib; ln -s "$(printf 't/%.0s' {1..2047})t" longest
  for at in 1 5 9 13 17 21; do dd if=noise of=holes bs=64K count=1 seek=$at status=none; done; truncate -s 2000001 holes
  truncate -s 1M hole
  mkfifo pipe; chmod 4751 prose; chmod 1777 empty; echo in > locked/file; chmod 555 locked
  touch -d '1960-01-01 00:00:00.25' etc/nothing; touch -d '2300-01-01' etc; touch -h -d '2001-02-03 04:05:06.123456789' lib`;
const WITH_XATTRS = String.raw`
  setfattr -n user.plain -v text etc/hostname; setfattr -n 'user.a=b%20 c' -v 0x00ff0a00 usr; setfattr -n user.empty noise`;
const AS_ROOT = String.raw`
  mknod null c 1 3; mknod disk b 259 70000; chown 3000000:3000001 etc/hostname; chown -h 7:8 lib; chmod 0 etc/nothing
  setfattr -n security.selinux -v system_u:object_r:root_t:s0 .
  setfattr -n security.capability -v 0x0100000200200000000000000000000000000000 prose
  setfattr -n system.posix_acl_access -v 0x0200000001000600ffffffff02000600e803000004000400ffffffff10000600ffffffff20000400ffffffff holes`;

/** A directory in which `tree` has one of everything that an image must keep. */
export async function awkwardTree() {
  const directory = tempDir();
  await sh(directory, 'mkdir tree');
  const tree = join(directory, 'tree');
  writeFileSync(join(tree, 'noise'), noise(300_001));
  writeFileSync(join(tree, 'prose'), prose(400_003));
  writeFileSync(join(tree, 'small-prose'), prose(3906));
  await sh(tree, AWKWARD + WITH_XATTRS + (isRoot ? AS_ROOT : ''));
  return directory;
}

/** Sorted lines on all that a tree holds. */
export async function describeTree(directory, { xattrs = true, time = '%T@' } = {}) {
  const text = await sh(
    directory,
    String.raw`
    find . \( -type d -printf '%p %M %U:%G ${time}\0' \) -o -printf '%p %M %U:%G ${time} %n %s %l\0'
    find . -type f -exec sha1sum -z {} +
    find . -type f -size +64k -printf '%p %S\0' | sed -zE 's/ (0|0\.[0-8].*)$/ sparse/; t; d'
    find . \( -type b -o -type c \) -exec stat --printf '%n %t:%T\0' {} +
    ${xattrs ? 'getfattr -RPh -d -m - -e hex . | awk \'/^# file/ { file = $0; next } NF { printf "%s %s%c", file, $0, 0 }\'' : ''}`,
  );
  return text.split('\0').sort();
}

export async function collect(stream) {
  const chunks = [];
  for await (const chunk of stream) chunks.push(Buffer.from(chunk));
  return Buffer.concat(chunks);
}

/** The bytes in chunks, each of which is overwritten when the next is asked for. */
export async function* inChunks(bytes, size) {
  const chunk = Buffer.alloc(size);
  for (let at = 0; at < bytes.length; at += size) yield chunk.subarray(0, bytes.copy(chunk, 0, at, at + size));
}

export { craftTar, sealHeader } from './craft-tar.js';
