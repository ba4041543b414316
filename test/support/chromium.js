// Pages that a real bundler built, on loopback, in real Chromium.
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { build, preview } from 'vite';
import { findCommand } from './commands.js';
import { makeScratch } from './images.js';

const QUIET = ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update'];
const ISOLATION = { 'Cross-Origin-Opener-Policy': 'same-origin', 'Cross-Origin-Embedder-Policy': 'require-corp' };

/**
 * Builds the page in the directory `root`, serves it, and starts Chromium with a new profile. `open(isolated)` gives a
 * tab with the page, by default without cross-origin isolation. `problems` holds the pages' uncaught errors, and
 * `stop()` ends it all.
 */
export async function startSite(root) {
  const scratch = makeScratch();
  const config = { root, configFile: false, logLevel: 'error', build: { outDir: join(scratch.path, 'site') } };
  await build(config);
  const server = await preview({ ...config, preview: { host: '127.0.0.1', port: 0 } });
  const isolating = await preview({ ...config, preview: { host: '127.0.0.1', port: 0, headers: ISOLATION } });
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
    async open(isolated = false) {
      const page = await browser.newPage();
      page.on('pageerror', (error) => problems.push(error));
      await page.goto(isolated ? isolating.resolvedUrls.local[0] : url);
      return page;
    },
    async stop() {
      await browser.close();
      await server.close();
      await isolating.close();
      scratch.remove();
    },
  };
}
