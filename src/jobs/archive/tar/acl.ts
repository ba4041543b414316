// Tars store an ACL as text. Linux keeps it in an xattr, whose layout is in linux/posix_acl_xattr.h.

import { viewOf } from '../../../base/bytes.js';

const VERSION = 2;
const NO_ID = 0xffffffff;
const TAGS: Record<string, number> = { u: 0x01, g: 0x04, m: 0x10, o: 0x20 };
const LINE = /^(u(?:ser)?|g(?:roup)?|m(?:ask)?|o(?:ther)?):(?:([^:]*):)?([rwx-]{1,3})(?::(\d+))?$/;

/** An ACL as Linux stores it. */
export interface Acl {
  readonly xattr: Uint8Array;
  /** The permissions that its mask allows, which are the group bits of the file's mode. */
  readonly mask: number | undefined;
}

/** Nothing if the text is not understood, or names a user or group without its number. */
export function parseAcl(text: string): Acl | undefined {
  const rules: { tag: number; permissions: number; id: number }[] = [];
  for (const line of text.split(/[,\n]/)) {
    const rule = line.replace(/#.*/, '').trim();
    if (rule === '') continue;
    const [, kind, name, letters, number = name] = LINE.exec(rule) ?? [];
    if (!kind || (name && !(/^[ug]/.test(kind) && /^\d+$/.test(number) && Number(number) < NO_ID))) return undefined;
    const permissions = [...'xwr'].reduce((bits, letter, bit) => bits | (Number(letters.includes(letter)) << bit), 0);
    // The tag of a named user or group is the bit after that of the owning one.
    rules.push({ tag: TAGS[kind[0]] << (name ? 1 : 0), permissions, id: name ? Number(number) : NO_ID });
  }
  if (rules.length === 0) return undefined;
  rules.sort((first, second) => first.tag - second.tag || first.id - second.id);
  const xattr = new Uint8Array(4 + 8 * rules.length);
  const view = viewOf(xattr);
  view.setUint32(0, VERSION, true);
  rules.forEach(({ tag, permissions, id }, index) => {
    view.setUint16(4 + 8 * index, tag, true);
    view.setUint16(6 + 8 * index, permissions, true);
    view.setUint32(8 + 8 * index, id, true);
  });
  return { xattr, mask: rules.find(({ tag }) => tag === TAGS.m)?.permissions };
}
