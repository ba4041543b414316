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

/** Whether an xattr that is no ACL for `decodeAcl` is one of a version that we do not know. */
export function isOtherAclVersion(xattr: Uint8Array): boolean {
  return xattr.length >= HEADER_SIZE && viewOf(xattr).getUint32(0, true) !== VERSION;
}

/** Whether the rules are in order, with one each for the owner, the group and others, and a mask if any is named. */
export function isValidAcl(rules: readonly AclRule[]): boolean {
  const has = (wanted: number): boolean => rules.some(({ tag }) => tag === wanted);
  const fits = (rule: AclRule, index: number): boolean => {
    const before = index === 0 ? 0 : rules[index - 1].tag;
    return rule.permissions <= ALL_PERMISSIONS && (isNamed(rule) ? before <= rule.tag : before < rule.tag);
  };
  const needed = [AclTag.OWNER, AclTag.OWNING_GROUP, AclTag.OTHER, ...(rules.some(isNamed) ? [AclTag.MASK] : [])];
  return rules.every(fits) && needed.every(has);
}

/** Whether a valid ACL says more than a mode can. */
export function isExtendedAcl(rules: readonly AclRule[]): boolean {
  return rules.some(({ tag }) => tag === AclTag.MASK);
}

/** For the three rules that a mode shows, how far to the left their bits lie in it. */
function shiftsInMode(rules: readonly AclRule[]): Partial<Record<number, number>> {
  return { [AclTag.OWNER]: 6, [isExtendedAcl(rules) ? AclTag.MASK : AclTag.OWNING_GROUP]: 3, [AclTag.OTHER]: 0 };
}

/** The nine bits of the mode that goes with an ACL. */
export function modeOfAcl(rules: readonly AclRule[]): number {
  const shifts = shiftsInMode(rules);
  let mode = 0;
  for (const { tag, permissions } of rules) {
    const shift = shifts[tag];
    if (shift !== undefined) mode |= permissions << shift;
  }
  return mode;
}

/** An ACL whose rules for the owner, the group class and others are those of `mode`. */
export function aclWithMode(rules: readonly AclRule[], mode: number): AclRule[] {
  const shifts = shiftsInMode(rules);
  return rules.map((rule) => {
    const shift = shifts[rule.tag];
    return shift === undefined ? rule : { ...rule, permissions: (mode >> shift) & ALL_PERMISSIONS };
  });
}
