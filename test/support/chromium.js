// Pages that a real bundler built, on loopback, in real Chromium.
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { build, preview } from 'vite';
import { findCommand } from './commands.js';
import { makeScratch } from './images.js';

const QUIET = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];

/**
 * Builds the page in the directory `root`, serves it without cross-origin isolation, and starts Chromium with a new
 * profile. `open()` gives a tab with the page, `problems` holds the pages' uncaught errors, and `stop()` ends it all.
 */
export async function startSite(root) {
  const scratch = makeScratch();
  const config = { root, configFile: false, logLevel: 'error', build: { outDir: join(scratch.path, 'site') } };
  await build(config);
  const server = await preview({ ...config, preview: { host: '127.0.0.1', port: 0 } });
  const [url] = server.resolvedUrls.local;
  // Without a profile on disk, the origin private file system is in memory.
  const browser = await chromium.launchPersistentContext(join(scratch.path, 'profile'), {
    executablePath: findCommand('chromium'),
    args: QUIET,
    viewport: { width: 1280, height: 800 },
  });
  const problems = [];
  return {
    url,
    problems,
    async open() {
      const page = await browser.newPage();
      page.on('pageerror', (error) => problems.push(error));
      await page.goto(url);
      return page;
    },
    async stop() {
      await browser.close();
      await server.close();
      scratch.remove();
    },
  };
}
