import { BtrfsError } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { ACCESS_ACL, decodeAcl, encodeAcl, isExtendedAcl, modeOfAcl, modeWithoutAcl } from '../../format/acl.js';
import { MAX_NAME_LENGTH } from '../../format/constants.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import { Purpose } from '../../transaction/space-need.js';
import { ACCESS_ACL_NAME, type Acl } from './acls.js';
import { COMPRESSION_PROPERTY, setCompressionProperty } from './compression-property.js';
import type { Inode, InodeChange, InodeWriter } from './inode.js';
import { grantableMode } from './privileges.js';
import { saveChanged } from './storage.js';
import { deleteXattr, readXattr, roomForXattr, writeXattr } from './xattr-items.js';

const NAMESPACE = /^(?:user|trusted|security|btrfs)\.|^system\.posix_acl_(?:access|default)$/;

function encodeXattrName(name: string): Uint8Array {
  const bytes = encodeText(name);
  if (bytes.length === 0 || bytes.length > MAX_NAME_LENGTH) {
    throw new BtrfsError('ERANGE', `an xattr's name has from 1 to ${MAX_NAME_LENGTH} bytes`);
  }
  const namespace = NAMESPACE.exec(name)?.[0];
  if (namespace === undefined) {
    throw new BtrfsError(
      'ENOTSUP',
      `the xattr '${name}' is in none of the namespaces user, trusted, security and btrfs`,
    );
  }
  if (bytes.includes(0) || (namespace === name && name.endsWith('.'))) {
    throw new BtrfsError('EINVAL', `'${name}' is not a valid name for an xattr`);
  }
  return bytes;
}

function requireChangeable(inode: Inode, name: string): void {
  inode.requireChangeable();
  if (name.startsWith('user.') && inode.type !== Mode.FILE && inode.type !== Mode.DIRECTORY) {
    throw new BtrfsError('EPERM', 'only files and directories have user xattrs');
  }
}

/** The error for an xattr that is not there. */
export function missingXattr(name: string): BtrfsError {
  return new BtrfsError('ENODATA', `there is no xattr '${name}'`);
}

export function* getXattr(inode: Inode, name: string): Task<Uint8Array> {
  const value = yield* readXattr(inode, encodeXattrName(name));
  if (!value) throw missingXattr(name);
  return value;
}

/** The mode for a copy of a file that gets none of its xattrs, and so must not allow what its ACL denies. */
export function* modeOfCopy(inode: Inode): Task<number> {
  const acl = yield* readXattr(inode, ACCESS_ACL_NAME);
  return acl ? modeWithoutAcl(inode.item.mode, decodeAcl(acl)) : inode.item.mode;
}

function* requireRoom(inode: Inode, name: Uint8Array, value: Uint8Array): Task<void> {
  const room = yield* roomForXattr(inode, name);
  if (value.length > room) throw new BtrfsError('ENOSPC', `the value of this xattr has at most ${room} bytes`);
}

/** Sets or removes the access or default ACL. The mode follows an access ACL, and replaces one that says no more. */
export function* setAcl(writer: InodeWriter, inode: Inode, name: string, acl: Acl | undefined): Task<void> {
  inode.requireChangeable();
  const bytes = encodeText(name);
  const setsMode = acl && name === ACCESS_ACL;
  const value = acl && (!setsMode || isExtendedAcl(acl)) ? encodeAcl(acl) : undefined;
  if (value) yield* requireRoom(inode, bytes, value);
  yield* value ? writer.reserveIn(inode.subvolume.id, 2) : writer.reserve(2, Purpose.FREE);
  yield* writer.change((change) => {
    const { item } = inode;
    if (setsMode) item.mode = grantableMode(change.state.caller, inode, (item.mode & ~0o777) | modeOfAcl(acl));
    return storeXattr(change, inode, bytes, value);
  });
}

/** Stores exactly this value, also for an ACL. */
export function* setXattr(writer: InodeWriter, inode: Inode, name: string, value: Uint8Array): Task<void> {
  const bytes = encodeXattrName(name);
  requireChangeable(inode, name);
  const isProperty = name === COMPRESSION_PROPERTY;
  if (!isProperty && name.startsWith('btrfs.')) throw new BtrfsError('EINVAL', `btrfs has no property '${name}'`);
  yield* requireRoom(inode, bytes, value);
  if (isProperty) return yield* setCompressionProperty(writer, inode, value);
  yield* writer.reserveIn(inode.subvolume.id, 2);
  yield* writer.change((change) => storeXattr(change, inode, bytes, value));
}

export function* removeXattr(writer: InodeWriter, inode: Inode, name: string): Task<void> {
  const bytes = encodeXattrName(name);
  requireChangeable(inode, name);
  if (name === COMPRESSION_PROPERTY) return yield* setCompressionProperty(writer, inode, new Uint8Array());
  if (!(yield* readXattr(inode, bytes))) throw missingXattr(name);
  yield* writer.reserve(2, Purpose.FREE);
  yield* writer.change((change) => storeXattr(change, inode, bytes, undefined));
}

/** Without a value, it removes the xattr. */
function* storeXattr(change: InodeChange, inode: Inode, name: Uint8Array, value: Uint8Array | undefined): Task<void> {
  yield* value ? writeXattr(change, inode, name, value) : deleteXattr(inode, name);
  yield* saveChanged(change, inode);
}
