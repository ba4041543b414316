import { bytesMatch } from '../base/bytes.js';
import { KiB } from '../base/size.js';

/** How much of a device's start holds every signature. */
export const SIGNATURE_BYTES = 68 * KiB;

/** What a file or device turned out to hold. */
export interface Contents {
  /** Such as `a qcow2 image`. */
  readonly name: string;
  /** How to get to a btrfs volume inside it, if it can hold one. */
  readonly advice?: string;
  /** For a compressed file, the program that unpacks it. */
  readonly compressor?: string;
  /** Whether it is a partition table, which btrfs-ts looks behind by itself. */
  readonly partitioned?: boolean;
  readonly isBtrfs?: boolean;
}

function compressed(name: string, compressor: string): Contents {
  return { name, compressor, advice: `unpack it with \`${compressor} -dc FILE > disk.img\`` };
}

function virtualDisk(name: string): Contents {
  return { name, advice: 'convert it with `qemu-img convert -O raw FILE disk.img`, or serve it with `qemu-nbd`' };
}

const ZSTD = compressed('a zstd file', 'zstd');
const GPT: Contents = { name: 'a GPT partition table', partitioned: true };

/** Where the signature lies, that as one character for each byte, and what it marks. The more specific come first. */
const SIGNATURES: readonly (readonly [number, string, string | Contents])[] = [
  // A virtual disk can have its guest's superblock just where a volume has its own.
  [0, 'QFI\xfb', virtualDisk('a qcow2 image')],
  [0, 'KDMV', virtualDisk('a VMDK image')],
  [0, '# Disk DescriptorFile', virtualDisk('a VMDK image')],
  [0, 'vhdxfile', virtualDisk('a VHDX image')],
  [0, 'conectix', virtualDisk('a VHD image')],
  [64, '\x7f\x10\xda\xbe', virtualDisk('a VDI image')],
  [64 * KiB + 64, '_BHRfS_M', { name: 'a btrfs file system', isBtrfs: true }],
  [64, '_BHRfS_M', { name: 'a zoned btrfs volume', advice: 'only Linux reads those, with `mount`' }],
  [0, 'btrfs-stream\0', { name: 'a btrfs send stream', advice: 'apply it with `btrfs-ts receive IMAGE / < FILE`' }],
  [257, 'ustar', { name: 'a tar archive', advice: 'make an image of it with `btrfs-ts build IMAGE --from FILE`' }],
  [0, '\xfd7zXZ\0', compressed('an xz file', 'xz')],
  [0, '\x1f\x8b\x08', compressed('a gzip file', 'gzip')],
  [0, '\x28\xb5\x2f\xfd', ZSTD],
  [1, '\x2a\x4d\x18', ZSTD],
  [4, '1AY&SY', compressed('a bzip2 file', 'bzip2')],
  [0, '\x04\x22\x4d\x18', compressed('an LZ4 file', 'lz4')],
  [0, 'PK\x03\x04', { name: 'a zip archive', advice: 'unpack it with `unzip FILE`' }],
  [0, '7z\xbc\xaf\x27\x1c', { name: 'a 7-Zip archive', advice: 'unpack it with `7z x FILE`' }],
  [0, 'LUKS\xba\xbe', { name: 'a LUKS volume', advice: 'run `cryptsetup open FILE NAME`, and use /dev/mapper/NAME' }],
  [
    512,
    'LABELONE',
    { name: 'an LVM physical volume', advice: 'run `losetup -fP FILE` and `vgchange -ay`, and use a logical volume' },
  ],
  [0, 'XFSB', 'an XFS file system'],
  [0, 'hsqs', 'a SquashFS file system'],
  [1024, '\x10\x20\xf5\xf2', 'an F2FS file system'],
  [1024, '\xe2\xe1\xf5\xe0', 'an EROFS file system'],
  [512, 'EFI PART', GPT],
  [4096, 'EFI PART', GPT],
  [32 * KiB + 1, 'CD001', 'an ISO 9660 file system'],
  [3, 'NTFS    ', 'an NTFS file system'],
  [3, 'EXFAT   ', 'an exFAT file system'],
  [82, 'FAT32   ', 'a FAT file system'],
  [54, 'FAT1', 'a FAT file system'],
  [4086, 'SWAPSPACE2', 'swap space'],
  [1080, '\x53\xef', 'an ext2, ext3 or ext4 file system'],
  [510, '\x55\xaa', { name: 'an MBR partition table', partitioned: true }],
];

/** What a device or file holds, judged by up to its first `SIGNATURE_BYTES`, if it is anything that we know. */
export function recognise(start: Uint8Array): Contents | undefined {
  const bytesOf = (text: string): Uint8Array => Uint8Array.from(text, (character) => character.charCodeAt(0));
  const found = SIGNATURES.find(([at, text]) => bytesMatch(start, at, bytesOf(text)))?.[2];
  return typeof found === 'string' ? { name: found } : found;
}

/** The same, in words. */
export function identifyContents(start: Uint8Array): string | undefined {
  return recognise(start)?.name;
}
