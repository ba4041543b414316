// The numbers of the NBD protocol. Everything on the wire is big-endian.

export const DEFAULT_PORT = 10809;
export const LONGEST_EXPORT_NAME = 4096;

export const GREETING_MAGIC = 'NBDMAGIC';
export const OPTION_MAGIC = 'IHAVEOPT';
export const OPTION_REPLY_MAGIC = 0x3e889045565a9n;
export const REQUEST_MAGIC = 0x25609513;
export const REPLY_MAGIC = 0x67446698;

export const REQUEST_SIZE = 28;
export const REPLY_SIZE = 16;

export const HandshakeFlag = { FIXED_NEWSTYLE: 1, NO_ZEROES: 2 } as const;
export const Option = { EXPORT_NAME: 1, START_TLS: 5, GO: 7 } as const;
export const Info = { EXPORT: 0, BLOCK_SIZE: 3 } as const;
export const ExportFlag = { READ_ONLY: 2, FLUSH: 4, FORCE_UNIT_ACCESS: 8, TRIM: 32 } as const;
export const Command = { READ: 0, WRITE: 1, DISCONNECT: 2, FLUSH: 3, TRIM: 4 } as const;
export const CommandFlag = { FORCE_UNIT_ACCESS: 1 } as const;

const REFUSAL = 2 ** 31;
export const OptionReply = {
  ACK: 1,
  INFO: 3,
  UNSUPPORTED: REFUSAL + 1,
  POLICY: REFUSAL + 2,
  TLS_REQUIRED: REFUSAL + 5,
  UNKNOWN_EXPORT: REFUSAL + 6,
} as const;

/** The error number of a server that is going down. */
export const SHUTTING_DOWN = 108;

/** The code for each other error number of a reply. */
export const ERROR_CODES: Record<number, string | undefined> = {
  1: 'EPERM',
  5: 'EIO',
  12: 'ENOMEM',
  22: 'EINVAL',
  28: 'ENOSPC',
  75: 'EOVERFLOW',
  95: 'ENOTSUP',
};
