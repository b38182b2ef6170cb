import { chromium } from 'playwright-core';
import { findTool } from './tools.mjs';

export const CHROMIUM = findTool('chromium', 'chromium-browser', 'google-chrome');

/** Headless, and with everything off that would make it call home. */
export function launchBrowser(args = []) {
  const quiet = [
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
    '--disable-quic',
  ];
  return chromium.launch({
    executablePath: CHROMIUM,
    args: ['--disable-gpu', '--no-first-run', ...quiet, ...args],
  });
}
