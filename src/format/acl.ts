// Linux keeps a POSIX ACL in an xattr, whose layout is in linux/posix_acl_xattr.h.

import { viewOf } from '../base/bytes.js';

export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';
export const AclTag = { OWNER: 0x01, USER: 0x02, OWNING_GROUP: 0x04, GROUP: 0x08, MASK: 0x10, OTHER: 0x20 } as const;
/** The id of the rules that name nobody. */
export const NO_ID = 0xffffffff;
export const ALL_PERMISSIONS = 0o7;

const VERSION = 2;
const HEADER_SIZE = 4;
const RULE_SIZE = 8;

/** Whom a rule of an ACL is for, and the three bits that it allows. */
export interface AclRule {
  readonly tag: number;
  readonly permissions: number;
  readonly id: number;
}

/** Whether a rule is for a user or group other than the file's own. */
export function isNamed({ tag }: AclRule): boolean {
  return tag === AclTag.USER || tag === AclTag.GROUP;
}

/** The rules must be in Linux's order: by tag, then by id. */
export function encodeAcl(rules: readonly AclRule[]): Uint8Array {
  const xattr = new Uint8Array(HEADER_SIZE + RULE_SIZE * rules.length);
  const view = viewOf(xattr);
  view.setUint32(0, VERSION, true);
  rules.forEach(({ tag, permissions, id }, index) => {
    const at = HEADER_SIZE + RULE_SIZE * index;
    view.setUint16(at, tag, true);
    view.setUint16(at + 2, permissions, true);
    view.setUint32(at + 4, id, true);
  });
  return xattr;
}

/** Nothing if the value is no ACL. */
export function decodeAcl(xattr: Uint8Array): AclRule[] | undefined {
  const view = viewOf(xattr);
  if (xattr.length % RULE_SIZE !== HEADER_SIZE || view.getUint32(0, true) !== VERSION) return undefined;
  const rules: AclRule[] = [];
  for (let at = HEADER_SIZE; at < xattr.length; at += RULE_SIZE) {
    const [tag, permissions] = [view.getUint16(at, true), view.getUint16(at + 2, true)];
    rules.push({ tag, permissions, id: view.getUint32(at + 4, true) });
  }
  return rules.every(({ tag }) => Object.values<number>(AclTag).includes(tag)) ? rules : undefined;
}

/** `mode` without the three bits of `denied` for its group and for others. */
export function denyToAllButOwner(mode: number, denied = ALL_PERMISSIONS): number {
  return mode & ~(denied * 0o011);
}

/**
 * The mode that gives nobody more than a file's access ACL did, for a copy that loses it. The group's bits were the
 * ACL's mask, and whoever had a rule of their own now counts as the group or as others. Of an ACL that is not
 * understood, only the owner's rights are safe.
 */
export function modeWithoutAcl(mode: number, rules: readonly AclRule[] | undefined): number {
  if (!rules) return denyToAllButOwner(mode);
  const mask = rules.find(({ tag }) => tag === AclTag.MASK)?.permissions ?? ALL_PERMISSIONS;
  for (const { tag, permissions } of rules) {
    const denied = ALL_PERMISSIONS & ~(tag === AclTag.OTHER ? permissions : permissions & mask);
    if (tag === AclTag.USER || tag === AclTag.OWNING_GROUP) mode &= ~(denied << 3);
    if (tag === AclTag.USER || tag === AclTag.GROUP || tag === AclTag.OTHER) mode &= ~denied;
  }
  return mode;
}
