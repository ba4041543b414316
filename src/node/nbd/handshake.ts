import { readFile } from 'node:fs/promises';
import { isIP } from 'node:net';
import { join } from 'node:path';
import type { ConnectionOptions } from 'node:tls';
import { BtrfsError } from '../../base/errors.js';
import { KiB, MiB } from '../../base/size.js';
import { hostCode, hostError } from '../host-error.js';
import type { NbdAddress } from './address.js';
import {
  GREETING_MAGIC,
  HandshakeFlag,
  Info,
  Option,
  OPTION_MAGIC,
  OPTION_REPLY_MAGIC,
  OptionReply,
} from './protocol.js';
import type { Wire } from './wire.js';

/** What a server says of an export. */
export interface ExportInfo {
  size: number;
  /** `ExportFlag` bits. */
  flags: number;
  /** Every request is an aligned multiple of this. */
  minimumBlock: number;
  /** No read, write or trim is longer. */
  maximumPayload: number;
}

const LONGEST_OPTION_REPLY = 64 * KiB;
const LARGEST_MINIMUM_BLOCK = 64 * KiB;
const DEFAULT_LIMITS = { minimumBlock: 1, maximumPayload: 32 * MiB };
const RESERVED_ZEROES = 124;

/** Takes a new connection through fixed-newstyle negotiation. It does not settle if the wire ends meanwhile. */
export async function negotiate(wire: Wire, address: NbdAddress, tls: ConnectionOptions = {}): Promise<ExportInfo> {
  if ((await receive(wire, 8)).toString('latin1') !== GREETING_MAGIC) throw violation('it is not an NBD server');
  const greeting = await receive(wire, 10);
  const flags = greeting.readUInt16BE(8) & (HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES);
  if (greeting.toString('latin1', 0, 8) !== OPTION_MAGIC || !(flags & HandshakeFlag.FIXED_NEWSTYLE)) {
    throw new BtrfsError('ENOTSUP', 'the server is too old: it lacks fixed-newstyle negotiation');
  }
  wire.send(word(flags));
  if (address.tls) {
    const settings = { ...(await tlsSettings(address.tls)), ...tls };
    sendOption(wire, Option.START_TLS);
    const { type } = await receiveReply(wire, Option.START_TLS);
    if (type !== OptionReply.ACK) throw new BtrfsError('ENOTSUP', 'the server does not offer TLS');
    await wire.startTls(settings);
  }
  const name = Buffer.from(address.exportName);
  return (await go(wire, name)) ?? chooseByName(wire, name, flags);
}

/** Gives nothing if the server is too old to know the option. */
async function go(wire: Wire, name: Buffer): Promise<ExportInfo | undefined> {
  const oneRequestForBlockSize = Buffer.from([0, 1, 0, Info.BLOCK_SIZE]);
  sendOption(wire, Option.GO, word(name.length), name, oneRequestForBlockSize);
  let basics: Pick<ExportInfo, 'size' | 'flags'> | undefined;
  let limits = DEFAULT_LIMITS;
  for (;;) {
    const { type, data } = await receiveReply(wire, Option.GO);
    if (type === OptionReply.ACK) break;
    if (type === OptionReply.UNSUPPORTED) return undefined;
    if (type !== OptionReply.INFO) throw refusal(type, data.toString(), name.toString());
    if (data.length === 12 && data.readUInt16BE() === Info.EXPORT) basics = decodeBasics(data.subarray(2));
    if (data.length === 14 && data.readUInt16BE() === Info.BLOCK_SIZE) limits = decodeLimits(data.subarray(2));
  }
  if (!basics) throw violation("the server did not give the export's size");
  return { ...basics, ...limits };
}

async function chooseByName(wire: Wire, name: Buffer, flags: number): Promise<ExportInfo> {
  sendOption(wire, Option.EXPORT_NAME, name);
  const reply = await receive(wire, 10 + (flags & HandshakeFlag.NO_ZEROES ? 0 : RESERVED_ZEROES));
  return { ...decodeBasics(reply), ...DEFAULT_LIMITS };
}

function decodeBasics(data: Buffer): Pick<ExportInfo, 'size' | 'flags'> {
  const size = Number(data.readBigUInt64BE());
  if (!Number.isSafeInteger(size)) throw new BtrfsError('EOVERFLOW', 'the export has more than 2^53 - 1 bytes');
  return { size, flags: data.readUInt16BE(8) };
}

function decodeLimits(data: Buffer): typeof DEFAULT_LIMITS {
  const [minimumBlock, maximumPayload] = [data.readUInt32BE(0), data.readUInt32BE(8)];
  const isPowerOfTwo = minimumBlock > 0 && (minimumBlock & (minimumBlock - 1)) === 0;
  if (!isPowerOfTwo || minimumBlock > LARGEST_MINIMUM_BLOCK || maximumPayload < minimumBlock) {
    throw violation(`the server wants requests of ${minimumBlock} to ${maximumPayload} bytes`);
  }
  return { minimumBlock, maximumPayload };
}

function refusal(type: number, message: string, name: string): BtrfsError {
  const said = message && ` (it says ${JSON.stringify(message)})`;
  if (type === OptionReply.TLS_REQUIRED)
    return new BtrfsError('EACCES', 'the server requires TLS: use nbds in the URL');
  if (type === OptionReply.UNKNOWN_EXPORT) return new BtrfsError('ENOENT', `the server has no export '${name}'${said}`);
  return new BtrfsError(type === OptionReply.POLICY ? 'EACCES' : 'EIO', `the server refuses the export${said}`);
}

function violation(reason: string): BtrfsError {
  return new BtrfsError('EPROTO', reason);
}

async function tlsSettings(tls: NonNullable<NbdAddress['tls']>): Promise<ConnectionOptions> {
  const { hostname: host, verifyPeer, certificates } = tls;
  const load = async (name: string, optional: boolean): Promise<Buffer | undefined> => {
    if (certificates === undefined) return undefined;
    const path = join(certificates, name);
    return readFile(path).catch((error) => {
      if (optional && hostCode(error) === 'ENOENT') return undefined;
      throw new BtrfsError('EINVAL', `cannot read ${path}: ${hostError(error, 'open', path).reason}`);
    });
  };
  return {
    host,
    servername: isIP(host) ? undefined : host,
    rejectUnauthorized: verifyPeer,
    ca: await load('ca-cert.pem', false),
    cert: await load('client-cert.pem', true),
    key: await load('client-key.pem', true),
  };
}

function word(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function sendOption(wire: Wire, option: number, ...parts: Buffer[]): void {
  const data = Buffer.concat(parts);
  wire.send(Buffer.concat([Buffer.from(OPTION_MAGIC), word(option), word(data.length), data]));
}

async function receiveReply(wire: Wire, option: number): Promise<{ type: number; data: Buffer }> {
  const header = await receive(wire, 20);
  const length = header.readUInt32BE(16);
  const fits = header.readUInt32BE(8) === option && length <= LONGEST_OPTION_REPLY;
  if (header.readBigUInt64BE() !== OPTION_REPLY_MAGIC || !fits) throw violation("the server's answer is malformed");
  return { type: header.readUInt32BE(12), data: await receive(wire, length) };
}

async function receive(wire: Wire, length: number): Promise<Buffer> {
  const bytes = Buffer.alloc(length);
  if (length > 0) await new Promise<void>((filled) => wire.expect(bytes, filled));
  return bytes;
}
