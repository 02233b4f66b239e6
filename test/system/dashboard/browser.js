import { createRequire } from 'node:module';
import express from 'express';
import { dashboard } from 'tablemesh/dashboard';
import { beforeAll, expect, onTestFinished } from 'vitest';
import { serve } from '../../support/http-server.js';
import { eventually } from '../../support/nodes.js';
import { installFrameworks } from '../stacks/frameworks.js';
import { INSTALL_MS } from '../stacks/project.js';

export const PHONE = { viewport: { width: 360, height: 640 } };
export const DESKTOP = { viewport: { width: 1280, height: 640 } };

/** Gives the URL of a dashboard that an app has mounted. */
export function mount(node, options) {
  return serve(express().use(dashboard({ node, ...options })));
}

/** Starts Chromium for this file's tests, and gives the function that opens a page. */
export function useBrowser() {
  let browser;
  beforeAll(async () => {
    const { chromium } = createRequire(`${await installFrameworks()}/`)('playwright-core');
    // So that the browser itself reaches nothing but loopback.
    const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'];
    browser = await chromium.launch({ executablePath: '/usr/bin/chromium', args });
    return () => browser.close();
  }, INSTALL_MS);
  return (url, options) => open(browser, url, options);
}

/** `faults` has what the page threw, what its policy refused, and what it asked of any other server. */
async function open(browser, url, options) {
  const page = await browser.newPage(options);
  onTestFinished(() => page.close());
  const faults = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => /Content Security|Trusted/i.test(message.text()) && faults.push(message.text()));
  page.on('request', (request) => request.url().startsWith(new URL(url).origin) || faults.push(request.url()));
  await page.goto(url);
  const region = (name) => (name ? page.getByLabel(name, { exact: true }) : page.locator('body'));
  const focused = () => page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.textContent);
  return {
    page,
    faults,
    region,
    focused,
    shows: (text, name) => eventually(async () => expect(await region(name).innerText()).toMatch(text)),
    go: (name) => page.getByRole('link', { name, exact: true }).click(),
    press: (name) => page.getByRole('button', { name, exact: true }).click(),
    /** Those of the page of rows, unless it is loading. */
    keys: () => page.locator('.rows:not(.loading) td.key').allInnerTexts(),
    /** With the keyboard alone. */
    async pressOn(name) {
      for (let left = 100; (await focused()) !== name; left--) {
        expect(left, name).toBeGreaterThan(0);
        await page.keyboard.press('Tab');
      }
      await page.keyboard.press('Enter');
    },
    /** Waits until the whole of it is within the window. */
    isInView: (locator) =>
      eventually(async () => {
        const { x, y, width, height } = await locator.boundingBox();
        const window = page.viewportSize();
        expect(Math.min(x, y, window.width - x - width, window.height - y - height)).toBeGreaterThan(-1);
      }),
    fits: async () =>
      expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(page.viewportSize().width),
  };
}
