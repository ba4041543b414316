// POSIX ACLs as tars store them: rules such as `user:ann:rw-`, to which star and bsdtar add the id.

import { decodeText, encodeText } from '../../base/text.js';
import { type AclRule, AclTag, ALL_PERMISSIONS, encodeAcl, isNamed, NO_ID } from '../../format/acl.js';

const TAGS: Record<string, number> = { u: AclTag.OWNER, g: AclTag.OWNING_GROUP, m: AclTag.MASK, o: AclTag.OTHER };
const LINE = /^(u(?:ser)?|g(?:roup)?|m(?:ask)?|o(?:ther)?):(?:([^:]*):)?([rwx-]{1,3})(?::(\d+))?$/;
const GROUP_BITS = 0o070;

/** A rule that may give a user or group by `name`, in place of an id. */
export interface TextRule extends AclRule {
  readonly name?: string;
}

/** The ids of users and of groups, by their names. */
export interface Accounts {
  readonly users: ReadonlyMap<string, number>;
  readonly groups: ReadonlyMap<string, number>;
}

function parseId(text: string | undefined): number | undefined {
  return text !== undefined && /^\d+$/.test(text) && Number(text) < NO_ID ? Number(text) : undefined;
}

/** A space, a comma or a backslash in a name is escaped. */
function unescapeName(name: string): string {
  return name.replace(/(?:\\[0-3][0-7]{2})+|\\\\/g, (escapes) =>
    escapes === '\\\\' ? '\\' : decodeText(Uint8Array.from(escapes.slice(1).split('\\'), (byte) => parseInt(byte, 8))),
  );
}

/** Nothing if the text is not understood, or Linux would refuse the ACL. A missing mask is added, as setfacl does. */
export function parseAcl(text: string): TextRule[] | undefined {
  const rules: TextRule[] = [];
  for (const line of text.replace(/#.*/g, '').split(/[,\n\0]/)) {
    if (line.trim() === '') continue;
    const [, kind, name, letters, number = name] = LINE.exec(line.trim()) ?? [];
    if (!kind || (name && !/^[ug]/.test(kind))) return undefined;
    const permissions = [...'xwr'].reduce((bits, letter, bit) => bits | (Number(letters.includes(letter)) << bit), 0);
    const id = name ? parseId(number) : NO_ID;
    // The tag of a named user or group is the bit after that of the owning one.
    const tag = TAGS[kind[0]] << (name ? 1 : 0);
    rules.push({ tag, permissions, id: id ?? NO_ID, name: id === undefined ? unescapeName(name) : undefined });
  }
  const count = (wanted: number): number => rules.filter(({ tag }) => tag === wanted).length;
  if ([TAGS.u, TAGS.g, TAGS.o].some((tag) => count(tag) !== 1) || count(AclTag.MASK) > 1) return undefined;
  if (count(AclTag.MASK) > 0 || !rules.some(isNamed)) return rules;
  const masked = rules.filter(({ tag }) => tag !== AclTag.OWNER && tag !== AclTag.OTHER);
  return [
    ...rules,
    { tag: AclTag.MASK, permissions: masked.reduce((all, rule) => all | rule.permissions, 0), id: NO_ID },
  ];
}

/** With ids, which every tar reads the same on every host. */
export function formatAcl(rules: readonly AclRule[]): Uint8Array {
  const lines = rules.map((rule) => {
    const tag = isNamed(rule) ? rule.tag >> 1 : rule.tag;
    const kind = ['user', 'group', 'mask', 'other'].find((word) => TAGS[word[0]] === tag);
    const letters = [...'rwx'].map((letter, index) => (rule.permissions & (4 >> index) ? letter : '-'));
    return `${kind}:${isNamed(rule) ? rule.id : ''}:${letters.join('')}`;
  });
  return encodeText(lines.join(','));
}

/** The mode of a file with this access ACL. Its group's bits are the mask, where bsdtar stores the group's own. */
export function modeWithAcl(mode: number, rules: readonly AclRule[]): number {
  const mask = rules.find(({ tag }) => tag === AclTag.MASK);
  return mask ? (mode & ~GROUP_BITS) | (mask.permissions << 3) : mode;
}

/** An access ACL as Linux's chmod leaves it. Ours changes only the mode, and a reader must not undo that. */
export function aclWithMode(rules: readonly AclRule[], mode: number): AclRule[] {
  const groupTag = rules.some(({ tag }) => tag === AclTag.MASK) ? AclTag.MASK : AclTag.OWNING_GROUP;
  return rules.map((rule) => {
    const digit = [AclTag.OTHER as number, groupTag, AclTag.OWNER].indexOf(rule.tag);
    return digit < 0 ? rule : { ...rule, permissions: (mode >> (3 * digit)) & ALL_PERMISSIONS };
  });
}

/** The ids in the text of etc/passwd or etc/group. The first line for a name counts. */
export function parseAccounts(text: string): Map<string, number> {
  const ids = new Map<string, number>();
  for (const line of text.split('\n')) {
    const [name, , number] = line.trim().split(':');
    const id = parseId(number);
    if (id !== undefined && !ids.has(name)) ids.set(name, id);
  }
  return ids;
}

/** The xattr for some rules, or the first name that `accounts` lacks. */
export function resolveAcl(rules: readonly TextRule[], accounts?: Accounts): Uint8Array | { unknown: string } {
  const resolved: AclRule[] = [];
  for (const { tag, permissions, id: given, name } of rules) {
    const id = name === undefined ? given : accounts?.[tag === AclTag.USER ? 'users' : 'groups'].get(name);
    if (id === undefined) return { unknown: `the ${tag === AclTag.USER ? 'user' : 'group'} '${name}'` };
    resolved.push({ tag, permissions, id });
  }
  return encodeAcl(resolved.sort((first, second) => first.tag - second.tag || first.id - second.id));
}
