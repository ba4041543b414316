import { createHash } from 'node:crypto';
import { mkfsSync, mountSync, toNodeFs } from 'btrfs-ts/fs';
import { assertInvariants, CrashRecording, SimulatedDisk } from 'btrfs-ts/testing';
import { expect } from 'vitest';
import { installSqliteVfs } from '../../../examples/adapters/sqlite.js';
import { itWith } from '../../support/judges.js';
import { runFactor, seed } from '../../support/property.js';
import { client, importClient } from '../../support/runtimes.js';
import { finish } from '../../support/volume.js';

const COMMITS = 6;
const ROWS = 25;
/** How many of the writes and flushes, evenly spaced, get a power cut. */
const CUTS = 80 * runFactor;

/** SQLite with one VFS, whose volume is that of the latest `open`. */
async function loadSqlite(journal) {
  const sqlite3 = await (await importClient('@sqlite.org/sqlite-wasm')).default();
  const fs = {};
  return (disk) => {
    const volume = mountSync(disk, { threadPool: 0, commitInterval: 0 });
    const isFirst = !fs.constants;
    Object.assign(fs, toNodeFs(volume));
    if (isFirst) installSqliteVfs(sqlite3, fs);
    const db = new sqlite3.oo1.DB({ filename: '/app.db', vfs: 'btrfs' });
    // With so small a cache, pages reach the file before their transaction commits.
    db.exec('PRAGMA locking_mode = ' + (journal === 'wal' ? 'EXCLUSIVE' : 'NORMAL'));
    expect(db.selectValue(`PRAGMA journal_mode = ${journal}`)).toBe(journal);
    db.exec('PRAGMA synchronous = FULL; PRAGMA cache_size = 4; PRAGMA wal_autocheckpoint = 40');
    return { volume, db };
  };
}

const bodyOf = (id) =>
  createHash('sha256')
    .update(String(id))
    .digest('hex')
    .repeat(1 + (id % 30));

/** Each commit adds rows, and stamps all the older ones. */
function commit(db, number) {
  db.transaction(() => {
    db.exec('CREATE TABLE IF NOT EXISTS t (id INTEGER PRIMARY KEY, stamp, body UNIQUE)');
    for (let id = (number - 1) * ROWS; id < number * ROWS; id++)
      db.exec({ sql: 'INSERT INTO t VALUES (?, 0, ?)', bind: [id, bodyOf(id)] });
    db.exec({ sql: 'UPDATE t SET stamp = ?', bind: [number] });
  });
}

/** How many commits the database holds, each of them whole. */
function commitsIn(db) {
  expect(db.selectValues('PRAGMA integrity_check')).toEqual(['ok']);
  if (db.selectValue('SELECT count(*) FROM sqlite_schema') === 0) return 0;
  const rows = db.selectArrays('SELECT * FROM t ORDER BY id');
  const count = rows[0][1];
  expect(rows).toEqual(Array.from({ length: count * ROWS }, (_, id) => [id, count, bodyOf(id)]));
  return count;
}

itWith(client('@sqlite.org/sqlite-wasm')).each(['delete', 'truncate', 'wal'])(
  `SQLite with journal_mode %s keeps every commit through power cuts (SEED=${seed})`,
  async (journal) => {
    const open = await loadSqlite(journal);
    const disk = new SimulatedDisk('128M', { seed });
    mkfsSync(disk);
    const recording = new CrashRecording(disk);
    const first = open(disk);
    for (let number = 1; number <= COMMITS; number++) {
      commit(first.db, number);
      recording.mark(number);
    }
    first.db.exec('VACUUM');
    first.db.close();
    await finish(first.volume, disk);

    const stride = Math.ceil(disk.power.operations / CUTS);
    const seen = new Set();
    for (const { disks, marks, operation } of recording.states()) {
      if ((operation + seed) % stride !== 0) continue;
      const { volume, db } = open(disks[0]);
      const count = commitsIn(db);
      expect([marks.length, marks.length + 1], `operation ${operation}`).toContain(count);
      seen.add(count);
      commit(db, count + 1);
      expect(commitsIn(db)).toBe(count + 1);
      db.close();
      volume.unmountSync();
      await assertInvariants(disks, { data: true });
    }
    expect(seen.size).toBeGreaterThanOrEqual(COMMITS);
  },
);
