// An ACL can deny what the mode allows, so a file that loses one must lose those bits of its mode too.

import { viewOf } from '../../base/bytes.js';
import { alignUp } from '../../base/size.js';
import { decodeText } from '../../base/text.js';
import {
  ACCESS_ACL,
  type AclRule,
  AclTag,
  ALL_PERMISSIONS,
  decodeAcl,
  denyToAllButOwner,
  encodeAcl,
  modeWithoutAcl,
  NO_ID,
} from '../../format/acl.js';

/** Those for whom the mode already says what an NFSv4 ACL does. */
const IN_MODE = /^(?:owner|group|everyone)@$/i;
/** The bits of a mode that NFSv4's rights need: by letter, by word, and by their bit in RFC 7530. */
const RIGHTS = [
  { bit: 4, letters: /r/, words: /read_data|list_directory/, mask: 0x01 },
  { bit: 2, letters: /[wpD]/, words: /(?:write|append)_data|add_|delete_child/, mask: 0x46 },
  { bit: 1, letters: /x/, words: /execute/, mask: 0x20 },
];
const DENY = 1;

/** The bits that an NFSv4 ACL denies to some user or group, from rules such as `user:ann:rw:fd:deny:1000`. */
export function deniedByNfs4Text(text: string): number {
  let denied = 0;
  for (const line of text.split(/[,\n\0]/)) {
    const fields = line.trim().split(':');
    if (fields[0] === '' || IN_MODE.test(fields[0])) continue;
    const type = fields.slice(3).find((field) => /^(?:allow|deny|audit|alarm)$/.test(field));
    if (type === undefined) return ALL_PERMISSIONS;
    if (type !== 'deny') continue;
    const inLetters = /^[rwxpdDaARWcCos-]*$/.test(fields[2]);
    for (const { bit, letters, words } of RIGHTS) if ((inLetters ? letters : words).test(fields[2])) denied |= bit;
  }
  return denied;
}

/** The same from the xattr of an NFS mount: a count, then each rule's type, flags, rights and name. */
function deniedByNfs4Xattr(xattr: Uint8Array): number {
  const view = viewOf(xattr);
  let denied = 0;
  let at = 4;
  while (at + 16 <= xattr.length) {
    const nameEnd = at + 16 + view.getUint32(at + 12);
    if (view.getUint32(at) === DENY && !IN_MODE.test(decodeText(xattr.subarray(at + 16, nameEnd)))) {
      for (const { bit, mask } of RIGHTS) if (view.getUint32(at + 8) & mask) denied |= bit;
    }
    at = alignUp(nameEnd, 4);
  }
  return at === xattr.length ? denied : ALL_PERMISSIONS;
}

/** The mode for a file that loses an xattr, which may be an ACL of some kind. */
export function modeWithoutXattr(mode: number, name: string, value: Uint8Array): number {
  if (name === ACCESS_ACL) return modeWithoutAcl(mode, decodeAcl(value));
  if (name === 'system.nfs4_acl') return denyToAllButOwner(mode, deniedByNfs4Xattr(value));
  return name === 'system.richacl' ? denyToAllButOwner(mode) : mode;
}

/** What takes the place of a default ACL whose named rules are lost. With none, the umask could allow new files more. */
export function narrowedDefaultAcl(rules: readonly AclRule[]): Uint8Array {
  const owner = rules.find(({ tag }) => tag === AclTag.OWNER)?.permissions ?? 0;
  const mode = modeWithoutAcl((owner << 6) | 0o077, rules);
  const tags = [AclTag.OWNER, AclTag.OWNING_GROUP, AclTag.OTHER];
  return encodeAcl(tags.map((tag, at) => ({ tag, permissions: (mode >> (6 - 3 * at)) & ALL_PERMISSIONS, id: NO_ID })));
}

/** The mode for a file that loses all its xattrs. */
export function modeWithoutXattrs(mode: number, xattrs: ReadonlyMap<string, Uint8Array>): number {
  for (const [name, value] of xattrs) mode = modeWithoutXattr(mode, name, value);
  return mode;
}
