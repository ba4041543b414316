import { bytesEqual } from '../../base/bytes.js';
import { encodeText } from '../../base/text.js';
import { COMPRESSION_PROPERTY } from '../../files/inode/compression-property.js';
import { Mode } from '../../format/inode-item.js';
import { Attribute, Command } from '../../format/send-stream.js';
import type { InodeRecord } from '../../procedures/comparison/snapshot.js';
import type { StreamWriter } from './stream-writer.js';

const CAPABILITIES = 'security.capability';
/** The xattrs of a directory that a receiver hands down to what is made in it. */
const INHERITED = ['system.posix_acl_default', COMPRESSION_PROPERTY];

function setXattr(out: StreamWriter, path: string, name: string, value: Uint8Array): void {
  out.command(Command.SET_XATTR, path).bytes(Attribute.XATTR_NAME, encodeText(name)).bytes(Attribute.XATTR_DATA, value);
}

function removeXattr(out: StreamWriter, path: string, name: string): void {
  out.command(Command.REMOVE_XATTR, path).bytes(Attribute.XATTR_NAME, encodeText(name));
}

/** Takes from an old directory what new files would inherit. Tells whether it had any. */
export function removeInherited(out: StreamWriter, path: string, { xattrs }: InodeRecord): boolean {
  const names = INHERITED.filter((name) => xattrs?.has(name));
  for (const name of names) removeXattr(out, path, name);
  return names.length > 0;
}

/** Makes the record of an old directory show what `removeInherited` has done. */
export function forgetInherited({ xattrs }: InodeRecord): void {
  for (const name of INHERITED) xattrs?.delete(name);
}

/** Sends the xattrs that differ. They come before a file's data, as one of them says how to compress it. */
export function sendXattrs(out: StreamWriter, path: string, old: InodeRecord | undefined, now: InodeRecord): void {
  if (old?.xattrs) for (const name of old.xattrs.keys()) if (!now.xattrs?.has(name)) removeXattr(out, path, name);
  if (!now.xattrs) return;
  for (const [name, value] of now.xattrs) {
    const was = old?.xattrs?.get(name);
    if (name !== CAPABILITIES && !(was && bytesEqual(was, value))) setXattr(out, path, name, value);
  }
}

/** Sends what comes last. Writing or a new owner takes away set-id bits and capabilities, so those are always sent. */
export function sendAttributes(out: StreamWriter, path: string, old: InodeRecord | undefined, now: InodeRecord): void {
  const { item } = now;
  if (item.uid !== old?.item.uid || item.gid !== old.item.gid) {
    out.command(Command.CHOWN, path).u64(Attribute.UID, item.uid).u64(Attribute.GID, item.gid);
  }
  if (now.type !== Mode.SYMLINK && (item.mode !== old?.item.mode || item.mode & (Mode.SET_UID | Mode.SET_GID))) {
    out.command(Command.CHMOD, path).u64(Attribute.MODE, item.mode & Mode.PERMISSIONS);
  }
  const capabilities = now.xattrs?.get(CAPABILITIES);
  if (capabilities) setXattr(out, path, CAPABILITIES, capabilities);
  if (out.version > 1 && item.flags !== (old?.item.flags ?? 0)) {
    out.command(Command.FILEATTR, path).u64(Attribute.FILEATTR, item.flags >>> 0);
  }
  out.command(Command.UTIMES, path);
  out.time(Attribute.ATIME, item.atime).time(Attribute.MTIME, item.mtime).time(Attribute.CTIME, item.ctime);
  if (out.version > 1) out.time(Attribute.OTIME, item.otime);
}
