import type { FileSystem } from '../../api/file-system.js';
import { bytesEqual, NO_BYTES } from '../../base/bytes.js';
import { arbitraries, noise } from './arbitraries.js';
import { type Arbitrary, type Command, type FastCheck, type Fields, generatorsOf, mismatch } from './fast-check.js';

/**
 * What a volume should hold: by the path of each subvolume, its files by their names. It begins with one empty
 * subvolume.
 * @public
 */
export type VolumeModel = Map<string, Map<string, Uint8Array>>;

/** The volume that a {@link VolumeCommand} works on. @public */
export interface TestedVolume {
  /** The present mount. */
  fs: FileSystem;
  /** Unmounts, mounts again, and replaces `fs`. */
  remount(): Promise<void>;
}

/** A step on a volume, and on its model. @public */
export type VolumeCommand = Command<VolumeModel, TestedVolume, Promise<void>>;

/** The subvolume that a step works in. */
interface Place {
  readonly model: VolumeModel;
  readonly volume: TestedVolume;
  readonly fs: FileSystem;
  readonly top: string;
  readonly files: Map<string, Uint8Array>;
}

const MOST_SUBVOLUMES = 8;

/** Odd seeds give bytes that compress. */
function contentsOf(length: number, seed: number): Uint8Array {
  const bytes = noise(seed % 2 ? Math.min(length, 100) : length, seed);
  return bytes.length === length ? bytes : new Uint8Array(length).map((_, at) => bytes[at % bytes.length]);
}

function resized(bytes: Uint8Array, length: number): Uint8Array {
  const copy = new Uint8Array(length);
  copy.set(bytes.subarray(0, length));
  return copy;
}

async function writeFile({ fs, top, files }: Place, name: string, data: Uint8Array): Promise<void> {
  await fs.writeFile(`${top}/${name}`, data);
  files.set(name, data);
}

async function writeAt(
  { fs, top, files }: Place,
  name: string,
  position: number,
  data: Uint8Array,
  sync: boolean,
): Promise<void> {
  const old = files.get(name);
  const handle = await fs.open(`${top}/${name}`, old ? 'r+' : 'w');
  try {
    await handle.write(data, 0, data.length, position);
    if (sync) await handle.sync();
  } finally {
    await handle.close();
  }
  const next = resized(old ?? NO_BYTES, Math.max(old?.length ?? 0, data.length && position + data.length));
  if (data.length > 0) next.set(data, position);
  files.set(name, next);
}

async function unlink({ fs, top, files }: Place, name: string): Promise<void> {
  if (files.delete(name)) await fs.unlink(`${top}/${name}`);
}

async function compareFile(fs: FileSystem, path: string, wanted: Uint8Array): Promise<void> {
  const found = await fs.readFile(path);
  if (found.length !== wanted.length) throw mismatch(`${path} has ${found.length} bytes, not ${wanted.length}`);
  if (!bytesEqual(found, wanted))
    throw mismatch(`${path} differs at byte ${wanted.findIndex((byte, at) => byte !== found[at])}`);
}

function compareNames(what: string, found: readonly string[], wanted: ReadonlyMap<string, unknown>): void {
  const unwanted = found.find((name) => !wanted.has(name));
  if (unwanted !== undefined) throw mismatch(`${what} has '${unwanted}', and should not`);
  const missing = [...wanted.keys()].find((name) => !found.includes(name));
  if (missing !== undefined) throw mismatch(`${what} lacks '${missing}'`);
  if (found.length !== wanted.size) throw mismatch(`${what} has a name twice`);
}

/** Throws unless the subvolumes and their files are as the model has them. */
export async function compareVolume(model: VolumeModel, fs: FileSystem): Promise<void> {
  compareNames(
    'the list of subvolumes',
    (await fs.subvolumes.list()).map(({ path }) => path),
    model,
  );
  for (const [top, files] of model) {
    compareNames(top, await fs.readdir(top), files);
    for (const [name, data] of files) await compareFile(fs, `${top}/${name}`, data);
  }
}

/** A step in one subvolume. Any `where` names one, so that a step still applies when shrinking has removed a snapshot. */
class VolumeStep implements VolumeCommand {
  constructor(
    private readonly where: number,
    private text: string,
    /** Calls `say` with the step in words, before it can fail. */
    private readonly act: (place: Place, say: (text: string) => void) => Promise<unknown>,
    private readonly applies: (model: Readonly<VolumeModel>, files: Place['files']) => boolean,
  ) {}

  check(model: Readonly<VolumeModel>): boolean {
    return this.applies(model, [...model.values()][this.where % model.size]);
  }

  async run(model: VolumeModel, volume: TestedVolume): Promise<void> {
    const [top, files] = [...model][this.where % model.size];
    await this.act({ model, volume, fs: volume.fs, top, files }, (text) => (this.text = text));
  }

  toString(): string {
    return this.text;
  }
}

/**
 * The steps for `fc.commands`: write, fsync, truncate, reflink, rename, read and unlink files, make and remove hundreds,
 * snapshot, delete a subvolume, clean, commit and remount.
 * @public
 */
export function volumeCommands(fastCheck: FastCheck): Arbitrary<VolumeCommand>[] {
  const fc = generatorsOf(fastCheck);
  const any = arbitraries(fastCheck);
  const [name, size, seed, pick] = [any.name(), any.size(), fc.nat(255), fc.nat(20)] as const;
  const many = { first: fc.nat(300), count: fc.nat(300) };
  const hasFiles = (_: unknown, files: Place['files']): boolean => files.size > 0;
  const picked = ({ files }: Place, number: number): [string, Uint8Array] => [...files][number % files.size];
  const step = <T>(
    title: string,
    fields: Fields<T>,
    act: (place: Place, drawn: T, say: (details: string) => void) => Promise<unknown>,
    applies: (model: Readonly<VolumeModel>, files: Place['files']) => boolean = () => true,
  ): Arbitrary<VolumeCommand> =>
    fc
      .tuple(fc.nat(MOST_SUBVOLUMES - 1), fc.record(fields))
      .map<VolumeCommand>(
        ([where, drawn]) =>
          new VolumeStep(
            where,
            title,
            (place, say) => act(place, drawn, (details) => say(`${title} ${details}`)),
            applies,
          ),
      );

  const write = step(
    'write',
    { name, position: size, size, seed, sync: fc.boolean() },
    (place, { name, position, size, seed, sync }, say) => {
      say(`${size} bytes at ${position} of ${place.top}/${name}${sync ? ' and fsync' : ''}`);
      return writeAt(place, name, position, contentsOf(size, seed), sync);
    },
  );
  const snapshot = step(
    'snapshot',
    {},
    async ({ model, fs, top, files }, _, say) => {
      let number = 0;
      while (model.has(`/${number}`)) number++;
      say(`${top} as /${number}`);
      await fs.subvolumes.snapshot(top, `/${number}`);
      model.set(`/${number}`, new Map(files));
    },
    (model) => model.size < MOST_SUBVOLUMES,
  );
  return [
    step('writeFile', { name, size, seed }, (place, { name, size, seed }, say) => {
      say(`${place.top}/${name} with ${size} bytes`);
      return writeFile(place, name, contentsOf(size, seed));
    }),
    // One that is listed again is drawn more often.
    ...[write, write, write, snapshot, snapshot],
    step(
      'truncate',
      { pick, size },
      (place, { pick, size }, say) => {
        const [name, data] = picked(place, pick);
        say(`${place.top}/${name} to ${size} bytes`);
        place.files.set(name, resized(data, size));
        return place.fs.truncate(`${place.top}/${name}`, size);
      },
      hasFiles,
    ),
    step(
      'reflink',
      { pick, into: pick, name },
      async (place, { pick, into, name }, say) => {
        const [source, data] = picked(place, pick);
        const [top, files] = [...place.model][into % place.model.size];
        const target = top === place.top && name === source ? `copy of ${source.slice(0, 9)}` : name;
        say(`${place.top}/${source} to ${top}/${target}`);
        await place.fs.reflink(`${place.top}/${source}`, `${top}/${target}`);
        files.set(target, data);
      },
      hasFiles,
    ),
    step(
      'rename',
      { pick, name },
      (place, { pick, name }, say) => {
        const [source, data] = picked(place, pick);
        say(`${place.top}/${source} to ${name}`);
        place.files.delete(source);
        place.files.set(name, data);
        return place.fs.rename(`${place.top}/${source}`, `${place.top}/${name}`);
      },
      hasFiles,
    ),
    step(
      'read',
      { pick },
      (place, { pick }, say) => {
        const [name, data] = picked(place, pick);
        say(`${place.top}/${name}`);
        return compareFile(place.fs, `${place.top}/${name}`, data);
      },
      hasFiles,
    ),
    step(
      'unlink',
      { pick },
      (place, { pick }, say) => {
        const [name] = picked(place, pick);
        say(`${place.top}/${name}`);
        return unlink(place, name);
      },
      hasFiles,
    ),
    step('write', many, async (place, { first, count }, say) => {
      say(`${count} small files from ${place.top}/many-${first}`);
      for (let n = first; n < first + count; n++)
        await writeFile(place, `many-${n}`, contentsOf(n % 5 ? 1800 : 4096, n));
    }),
    step(
      'unlink',
      many,
      async (place, { first, count }, say) => {
        say(`up to ${count} small files from ${place.top}/many-${first}`);
        for (let n = first; n < first + count; n++) await unlink(place, `many-${n}`);
      },
      hasFiles,
    ),
    step(
      'delete the subvolume',
      {},
      ({ model, fs, top }, _, say) => {
        say(top);
        model.delete(top);
        return fs.subvolumes.delete(top);
      },
      (model) => model.size > 1,
    ),
    step('clean deleted subvolumes', {}, ({ fs }) => fs.subvolumes.sync()),
    step('commit', {}, ({ fs }) => fs.sync()),
    step('remount', {}, ({ volume }) => volume.remount()),
  ];
}
