// The explorer of examples/, as a user meets it. `SCREENSHOT=docs/explorer.png` saves the picture of the README.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { FileDevice } from 'btrfs-ts/node';
import { afterAll, afterEach, beforeAll, expect, it, onTestFinished } from 'vitest';
import { startSite } from '../support/chromium.js';
import { makeScratch, makeSparseFile } from '../support/images.js';
import { btrfs, describeWith, mkfsBtrfs, run, tempPath, withLinuxMount } from '../support/judges.js';
import { serveRanges } from '../support/range-server.js';
import { noise, prose } from '../support/volume.js';

const KiB = 1024;
const MARKUP = '<img src=x onerror="document.title=\'broken\'">';
const large = noise(9000 * KiB);

async function populate(root) {
  const at = (path) => join(root, path);
  const writeAt = (path, data, position) => {
    const file = fs.openSync(at(path), 'r+');
    fs.writeSync(file, data, 0, data.length, position);
    fs.fsyncSync(file);
    fs.closeSync(file);
  };
  await btrfs('subvolume', 'create', at('live'));
  fs.mkdirSync(at('live/many'));
  for (let i = 0; i < 250; i++) fs.writeFileSync(at(`live/many/${i}`), `file ${i}`);
  for (const name of ['gone', 'old name', 'mixed', 'striped']) fs.writeFileSync(at(`live/${name}`), '');
  fs.writeFileSync(at('live/large'), large);
  fs.writeFileSync(at(`live/${MARKUP}`), `<svg xmlns="http://www.w3.org/2000/svg">${MARKUP}</svg>`);
  fs.writeFileSync(Buffer.concat([Buffer.from(at('live/odd')), Buffer.of(0xff, 10)]), 'not UTF-8');
  writeAt('live/mixed', prose(128 * KiB), 0);
  writeAt('live/mixed', noise(128 * KiB, 2), 512 * KiB);
  for (let i = 0; i < 50; i++) writeAt('live/striped', noise(4 * KiB, i), i * 8 * KiB);
  await btrfs('subvolume', 'snapshot', '-r', at('live'), at('before'));
  await run('cp', ['--reflink=always', at('live/mixed'), at('live/clone')]);
  fs.renameSync(at('live/old name'), at('live/new name'));
  fs.rmSync(at('live/gone'));
  fs.writeFileSync(at('live/large'), '!', { flag: 'a' });
  await btrfs('subvolume', 'snapshot', '-r', at('live'), at('after'));
  writeAt('live/mixed', noise(128 * KiB, 3), 768 * KiB);
  fs.writeFileSync(at('alone'), noise(3000 * KiB, 4));
}

describeWith('chromium')('the explorer', () => {
  let site, page;
  beforeAll(async () => {
    site = await startSite('examples/explorer');
    page = await site.open();
  });
  afterEach(async () => expect([...site.problems.splice(0), await page.title()]).toEqual(['btrfs image explorer']));
  afterAll(() => site?.stop());

  const ready = () => page.getByRole('status').getByText('Ready').waitFor({ timeout: 100_000 });
  const click = (locator) => locator.click().then(ready);
  const press = async (...keys) => {
    for (const key of keys) await page.keyboard.press(key).then(ready);
  };
  const texts = (selector) => page.locator(selector).allTextContents();
  const classes = (selector) => page.locator(selector).evaluateAll((all) => all.map(({ className }) => className));
  const enter = async (...names) => {
    await click(page.locator('#crumbs button').first());
    for (const name of names) await click(page.locator('#files').getByText(name, { exact: true }));
  };

  it('makes a sample at the press of a button, and shows its progress', async () => {
    await page.getByRole('button', { name: 'Try a sample' }).click();
    await page.getByRole('progressbar').waitFor();
    await ready();
    expect(await texts('#error')).toEqual(['']);
    const kinds = new Set((await classes('.bar button')).flatMap((names) => names.split(' ')));
    expect([...kinds].sort()).toEqual(['compressed', 'exclusive', 'hole', 'preallocated', 'shared']);
    await click(page.locator('.bar .shared:not(.compressed)').first());
    if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });
    await click(page.locator('#files').getByText('wallpaper.png'));
    await expect.poll(() => page.locator('.preview img').evaluate((image) => image.naturalWidth)).toBe(960);
  });

  it('says why a dropped file is no image, and keeps what it showed', async () => {
    const before = await texts('#files');
    const dataTransfer = await page.evaluateHandle(() => {
      const dropped = new DataTransfer();
      dropped.items.add(new File([new Uint8Array(1 << 20)], 'holiday.mov'));
      return dropped;
    });
    await page.dispatchEvent('body', 'drop', { dataTransfer });
    expect(await page.getByRole('alert').textContent()).toMatch(/not a btrfs volume/);
    expect(await texts('#files')).toEqual(before);
  });

  describeWith('linux')('on an image that Linux made', () => {
    let scratch, image;
    beforeAll(async () => {
      scratch = makeScratch();
      image = await mkfsBtrfs(makeSparseFile(join(scratch.path, 'linux.img'), '20G'));
      await withLinuxMount(image, 'compress-force=zstd', populate);
      await page.setInputFiles('#picker', image);
      await ready();
    });
    afterAll(() => scratch?.remove());

    it('lists subvolumes, and long directories a page at a time', async () => {
      expect(await texts('#subvolumes .name')).toEqual(['Top level', 'live', 'before', 'after']);
      await enter('live', 'many');
      await click(page.getByRole('button', { name: 'Show more (50 left)' }));
      expect(await texts('#files .name')).toEqual(Array.from({ length: 250 }, (_, i) => String(i)));
    });

    it('shows names and contents as text', async () => {
      await enter('live', MARKUP);
      expect(await texts('#details .title')).toEqual([MARKUP]);
      expect(await texts('.preview pre')).toEqual([expect.stringContaining(MARKUP)]);
      expect(await page.locator('img, svg').count()).toBe(0);
      await enter('live', 'odd\\xff\\x0a');
      expect(await texts('.preview pre')).toEqual(['not UTF-8']);
    });

    it("draws a file's extents, and leads from one to all its owners", async () => {
      await enter('live', 'mixed');
      expect(await classes('.bar button')).toEqual(['shared compressed', 'hole', 'shared', 'hole', 'exclusive']);
      await click(page.locator('.bar .exclusive'));
      expect(await texts('.owners .name')).toEqual(['/live/mixed']);
      await click(page.locator('.bar .compressed'));
      const owners = ['/after/clone', '/after/mixed', '/before/mixed', '/live/clone', '/live/mixed'];
      expect((await texts('.owners .name')).sort()).toEqual(owners);
      await click(page.locator('.owners').getByText('/after/clone'));
      expect(await texts('#crumbs button, #details .title')).toEqual(['Top level', 'after', 'clone']);

      await enter('live', 'striped');
      const firstPage = await page.locator('.bar .shared').count();
      await click(page.getByRole('button', { name: 'Later' }));
      expect(firstPage + (await page.locator('.bar .shared').count())).toBe(50);
    });

    it('draws each part of the space in proportion, a shared extent divided among its owners', async () => {
      await enter();
      const areaOf = async (path) => {
        const { width, height } = await page.locator(`.tile[title^="${path}:"]`).boundingBox();
        return width * height;
      };
      // Each of the three has a third of `large`, which is as much as `alone`, and less than 8% besides.
      for (const path of ['/live', '/before', '/after']) {
        expect((await areaOf(path)) / (await areaOf('/alone'))).toSatisfy((ratio) => ratio > 1 && ratio < 1.1);
      }
      await click(page.locator('.tile[title^="/before/large:"]'));
      expect(await texts('#details .title')).toEqual(['large']);
    });

    it('downloads a file', async () => {
      await enter('before', 'large');
      const [download] = await Promise.all([page.waitForEvent('download'), page.getByText('Download').click()]);
      const saved = tempPath();
      await download.saveAs(saved);
      expect([download.suggestedFilename(), fs.readFileSync(saved).equals(large)]).toEqual(['large', true]);
    });

    it('compares two snapshots', async () => {
      await click(page.getByRole('button', { name: 'Compare' }));
      const changes = ['added/clone', 'modified/large', 'removed/gone', 'renamed/old name → /new name'];
      expect((await texts('#details .row')).sort()).toEqual(changes);
    });

    it('works by keyboard alone', async () => {
      await page.locator('#sample').focus();
      await press('Tab', 'Home', 'ArrowDown', 'ArrowDown', 'Enter');
      expect(await texts('#crumbs button')).toEqual(['Top level', 'before']);
      await press('Tab', 'Tab', 'Tab', 'Tab', 'Tab', 'Enter', 'ArrowDown', 'Enter');
      expect(await texts('.preview pre')).toEqual(['file 1']);
      await press('Backspace', 'End', 'Enter');
      expect(await texts('#details .title')).toEqual(['striped']);
      await press('Tab', 'Tab', 'Tab', 'ArrowRight', 'ArrowRight', 'Enter');
      expect(await texts('.owners .name')).toEqual(['/live/striped', '/before/striped', '/after/striped']);
    });

    it('opens it by URL, and measures it only when asked', async () => {
      const device = await FileDevice.open(image, { readOnly: true });
      onTestFinished(() => device.close());
      const served = await serveRanges(device, { 'Access-Control-Allow-Origin': '*' });
      await page.getByLabel('URL of an image').fill(served.url);
      await press('Enter');
      expect(await texts('#summary h2, #files .name, .tile')).toEqual(['disk.img', 'after', 'before', 'live', 'alone']);
      await click(page.getByRole('button', { name: 'Measure the whole volume' }));
      expect(await page.locator('.tile[title^="/alone:"]').count()).toBe(1);
      expect(served.bytes).toBeLessThan(2 << 20);
    });
  });
});
