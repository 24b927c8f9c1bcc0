import { type Browser, type BrowserContextOptions, chromium, type Page } from "playwright-core";
import { afterAll, beforeEach, expect, onTestFinished } from "vitest";
import { fetchChromium, withoutChromium } from "./chromium.js";
import { skipFor } from "./requirements.ts";

const PATIENCE_MS = 60_000;

/** For a value that the page or the server reaches in its own time. */
export const eventually = <Value>(read: () => Value) => expect.poll(read, { timeout: PATIENCE_MS });

/** Gives a file of tests one Chromium. A test fails if its page throws, breaks its own CSP or asks another origin. */
export function shareBrowser(): (address: string, options?: BrowserContextOptions) => Promise<Page> {
  let browser: Browser | undefined;
  beforeEach((context) => skipFor(context, withoutChromium()));
  afterAll(() => browser?.close());

  return async (address, options) => {
    browser ??= await chromium.launch(await fetchChromium());
    const page = await browser.newPage(options);
    const faults: string[] = [];
    page.setDefaultTimeout(PATIENCE_MS);
    page.on("pageerror", ({ message }) => faults.push(message));
    page.on("console", (line) => /Content.Security.Policy|Trusted/i.test(line.text()) && faults.push(line.text()));
    page.on("request", (sent) => new URL(sent.url()).origin === new URL(address).origin || faults.push(sent.url()));
    onTestFinished(async () => {
      await page.context().close();
      expect(faults).toEqual([]);
    });
    await page.goto(address);
    return page;
  };
}
