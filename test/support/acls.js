export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

const TAGS = { u: [0x01, 0x02], g: [0x04, 0x08], m: [0x10], o: [0x20] };

/** The xattr for rules such as `'u::7,u:1001:6,g::5,m::7,o::0'`, in the order given. */
export function acl(text) {
  const rules = text.split(',').map((rule) => {
    const [kind, id, permissions] = rule.split(':');
    const bytes = Buffer.alloc(8);
    bytes.writeUInt16LE(TAGS[kind][id ? 1 : 0], 0);
    bytes.writeUInt16LE(Number(permissions), 2);
    bytes.writeUInt32LE(id ? Number(id) : 0xffffffff, 4);
    return bytes;
  });
  return Buffer.concat([Buffer.of(2, 0, 0, 0), ...rules]);
}

/** The xattr `security.capability` that lets a program bind low ports. */
export const CAPABILITY = Buffer.from('0100000200040000000000000000000000000000', 'hex');
