import { BtrfsError } from '../../base/errors.js';
import { encodeText } from '../../base/text.js';
import { ACCESS_ACL, decodeAcl, modeWithoutAcl } from '../../format/acl.js';
import { MAX_NAME_LENGTH } from '../../format/constants.js';
import { Mode } from '../../format/inode-item.js';
import type { Task } from '../../task/task.js';
import type { Change, Handle } from '../../transaction/access.js';
import { Purpose } from '../../transaction/space-need.js';
import { COMPRESSION_PROPERTY, setCompressionProperty } from './compression-property.js';
import type { Inode, InodeState } from './inode.js';
import { saveChanged } from './storage.js';
import { deleteXattr, readXattr, roomForXattr, writeXattr } from './xattr-items.js';

const NAMESPACE = /^(?:user|trusted|security|btrfs)\.|^system\.posix_acl_(?:access|default)$/;
const ACCESS_ACL_NAME = encodeText(ACCESS_ACL);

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

function missing(name: string): BtrfsError {
  return new BtrfsError('ENODATA', `there is no xattr '${name}'`);
}

export function* getXattr(inode: Inode, name: string): Task<Uint8Array> {
  const value = yield* readXattr(inode, encodeXattrName(name));
  if (!value) throw missing(name);
  return value;
}

/** The mode for a copy of a file that gets none of its xattrs, and so must not allow what its ACL denies. */
export function* modeOfCopy(inode: Inode): Task<number> {
  const acl = yield* readXattr(inode, ACCESS_ACL_NAME);
  return acl ? modeWithoutAcl(inode.item.mode, decodeAcl(acl)) : inode.item.mode;
}

export function* setXattr(writer: Handle<InodeState>, inode: Inode, name: string, value: Uint8Array): Task<void> {
  const bytes = encodeXattrName(name);
  requireChangeable(inode, name);
  const isProperty = name === COMPRESSION_PROPERTY;
  if (!isProperty && name.startsWith('btrfs.')) throw new BtrfsError('EINVAL', `btrfs has no property '${name}'`);
  const room = yield* roomForXattr(inode, bytes);
  if (value.length > room) throw new BtrfsError('ENOSPC', `the value of this xattr has at most ${room} bytes`);
  if (isProperty) return yield* setCompressionProperty(writer, inode, value);
  yield* writer.reserveIn(inode.subvolume.id, 2);
  yield* writer.change((change) => storeXattr(change, inode, bytes, value));
}

export function* removeXattr(writer: Handle<InodeState>, inode: Inode, name: string): Task<void> {
  const bytes = encodeXattrName(name);
  requireChangeable(inode, name);
  if (name === COMPRESSION_PROPERTY) return yield* setCompressionProperty(writer, inode, new Uint8Array());
  if (!(yield* readXattr(inode, bytes))) throw missing(name);
  yield* writer.reserve(2, Purpose.FREE);
  yield* writer.change((change) => storeXattr(change, inode, bytes, undefined));
}

/** Without a value, it removes the xattr. */
function* storeXattr(
  change: Change<InodeState>,
  inode: Inode,
  name: Uint8Array,
  value: Uint8Array | undefined,
): Task<void> {
  yield* value ? writeXattr(change, inode, name, value) : deleteXattr(inode, name);
  yield* saveChanged(change, inode);
}
