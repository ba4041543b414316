import { bytesMatch } from '../base/bytes.js';
import { KiB } from '../base/size.js';

/** How much of a device's start holds every signature. */
export const SIGNATURE_BYTES = 68 * KiB;

/** What it is, where its signature lies, and that as one character for each byte. The more specific come first. */
const SIGNATURES: readonly (readonly [string, number, string])[] = [
  ['a btrfs file system', 64 * KiB + 64, '_BHRfS_M'],
  ['an XFS file system', 0, 'XFSB'],
  ['a SquashFS file system', 0, 'hsqs'],
  ['an F2FS file system', 1024, '\x10\x20\xf5\xf2'],
  ['an EROFS file system', 1024, '\xe2\xe1\xf5\xe0'],
  ['an ISO 9660 file system', 32 * KiB + 1, 'CD001'],
  ['an NTFS file system', 3, 'NTFS    '],
  ['an exFAT file system', 3, 'EXFAT   '],
  ['a FAT file system', 82, 'FAT32   '],
  ['a FAT file system', 54, 'FAT1'],
  ['a LUKS volume', 0, 'LUKS\xba\xbe'],
  ['an LVM physical volume', 512, 'LABELONE'],
  ['swap space', 4086, 'SWAPSPACE2'],
  ['a qcow2 image', 0, 'QFI\xfb'],
  ['a GPT partition table', 512, 'EFI PART'],
  ['a GPT partition table', 4096, 'EFI PART'],
  ['an ext2, ext3 or ext4 file system', 1080, '\x53\xef'],
  ['an MBR partition table', 510, '\x55\xaa'],
];

/** What a device holds, judged by its first `SIGNATURE_BYTES`, if it is anything that we know. */
export function identifyContents(start: Uint8Array): string | undefined {
  const matches = (at: number, text: string): boolean =>
    bytesMatch(
      start,
      at,
      Uint8Array.from(text, (character) => character.charCodeAt(0)),
    );
  return SIGNATURES.find(([, at, text]) => matches(at, text))?.[0];
}
