import { decodeText, encodeText } from '../../../base/text.js';
import { ACCESS_ACL, decodeAcl, DEFAULT_ACL, denyToAllButOwner } from '../../../format/acl.js';
import { aclWithMode, formatAcl, modeWithAcl, parseAcl, resolveAcl, type TextRule } from '../acl-text.js';
import { deniedByNfs4Text } from '../dropped-acls.js';
import { NO_XATTRS, type TreeEntry } from '../entry.js';
import { decodeXattrs, type PaxRecord } from './pax.js';

/** The key of the record for each ACL's xattr. */
const ACL_KEYS = new Map([
  [ACCESS_ACL, 'SCHILY.acl.access'],
  [DEFAULT_ACL, 'SCHILY.acl.default'],
] as const);
const NFS4_KEY = 'SCHILY.acl.ace';
/** Solaris tar's header for an ACL starts with its kind and its count of rules, as one octal number. */
export const SOLARIS_ACL = /^0?([13])[0-7]{6}\0/;

/** The records that say what the data of such a header does. */
export function solarisAclRecords(data: Uint8Array): PaxRecord[] {
  const [number, text] = decodeText(data).split('\0');
  if (SOLARIS_ACL.exec(`${number}\0`)?.[1] === '3') return [[NFS4_KEY, encodeText(text)]];
  return Array.from(ACL_KEYS, ([name, key]) => {
    const rules = text.split(',').filter((rule) => rule.startsWith('default') === (name === DEFAULT_ACL));
    return [key, encodeText(rules.map((rule) => rule.replace(/^default:?/, '')).join(','))];
  });
}

/** ACLs as text, for the tars that restore ACLs and no xattrs. */
export function aclRecords({ xattrs, mode }: TreeEntry): PaxRecord[] {
  const records: PaxRecord[] = [];
  for (const [name, key] of ACL_KEYS) {
    const value = xattrs.get(name);
    const rules = value && decodeAcl(value);
    if (rules?.length) records.push([key, formatAcl(name === ACCESS_ACL ? aclWithMode(rules, mode) : rules)]);
  }
  return records;
}

/** The xattrs of a member. ACLs become xattrs, and have a say in the mode. */
export function readAccess(
  records: ReadonlyMap<string, Uint8Array>,
  mode: number,
  omit: (reason: string) => void,
): Pick<TreeEntry, 'mode' | 'xattrs' | 'namedAcls'> {
  if (records.size === 0) return { mode, xattrs: NO_XATTRS };
  const xattrs = decodeXattrs(records);
  const namedAcls = new Map<string, TextRule[]>();
  for (const [name, key] of ACL_KEYS) {
    const text = records.get(key);
    if (!text?.length) continue;
    const rules = parseAcl(decodeText(text));
    if (rules && name === ACCESS_ACL) {
      mode = modeWithAcl(mode, rules);
      // The owner, the group and others: such an ACL says no more than the mode does.
      if (rules.length === 3) continue;
    }
    if (xattrs.has(name)) continue;
    if (rules) {
      const xattr = resolveAcl(rules);
      if (xattr instanceof Uint8Array) xattrs.set(name, xattr);
      else namedAcls.set(name, rules);
    } else {
      omit('its ACL was left out, as it is not valid: make the archive with --xattrs');
      if (name === ACCESS_ACL) mode = denyToAllButOwner(mode);
    }
  }
  const nfs4 = records.get(NFS4_KEY);
  if (nfs4?.length) {
    omit('its NFSv4 ACL was left out, as btrfs has only POSIX ACLs');
    mode = denyToAllButOwner(mode, deniedByNfs4Text(decodeText(nfs4)));
  }
  return { mode, xattrs, namedAcls: namedAcls.size > 0 ? namedAcls : undefined };
}
