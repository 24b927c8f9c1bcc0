// Makes the README's picture on the demo model: `node test/console/screenshot.js`.
// Given a folder, it also saves every view there: light, dark and narrow.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";
import { packageRoot } from "../../common/package-root.js";
import { fetchChromium } from "../support/chromium.js";

const WIDE = { width: 1360, height: 920 };
const LOOKS = [
  { name: "light", colorScheme: "light", viewport: WIDE },
  { name: "dark", colorScheme: "dark", viewport: WIDE },
  { name: "narrow", colorScheme: "light", viewport: { width: 360, height: 740 } },
];

/** @param {import("playwright-core").Page} page */
async function photograph(page, folder = process.argv[2]) {
  const visit = (/** @type {string} */ name) => page.getByRole("link", { name }).click();
  await page.getByLabel("Max tokens").first().fill("40");
  await page.getByLabel("Message", { exact: true }).fill("Why do owls hunt at night?");
  await page.keyboard.press("Enter");
  await page.getByText("first in").waitFor();
  await visit("Compare");
  await page.getByRole("button", { name: "Compare" }).click();
  await page.getByText("Done.").waitFor();
  await page.mouse.move(0, 0);
  await page.screenshot({ path: join(packageRoot, "docs", "console.png") });
  if (!folder) return;

  for (const { name, colorScheme, viewport } of LOOKS) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize(viewport);
    for (const view of ["Cluster", "Compare", "Chat"]) {
      await visit(view);
      await page.screenshot({ path: join(folder, `${view.toLowerCase()}-${name}.png`), fullPage: true });
    }
  }
}

const browser = await chromium.launch(await fetchChromium());
const flags = ["--tensor-parallel-size=2", "--device=cpu", "--port=0", "--grpc-port=0", "--log-level=warn", "--json"];
const server = spawn(process.execPath, [join(packageRoot, "bin", "headshard.js"), "serve", "demo", ...flags], {
  stdio: ["ignore", "pipe", "inherit"],
});
const exit = once(server, "exit");
try {
  const { value: line } = await createInterface(server.stdout)[Symbol.asyncIterator]().next();
  if (!line) throw new Error("The server did not start.");
  const page = await browser.newPage({ viewport: WIDE });
  await page.goto(JSON.parse(line).http);
  await photograph(page);
} finally {
  server.kill("SIGINT");
  await Promise.all([exit, browser.close()]);
}
