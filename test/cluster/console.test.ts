import type { Page } from "playwright-core";
import { expect, test } from "vitest";
import type { TokenUpdate } from "../../coordinator/engine/engine.ts";
import { toTokenRequests } from "../../coordinator/generation/token-requests.ts";
import { eventually, shareBrowser } from "../support/browser.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { serveScript } from "../support/scripted-apis.ts";
import { EOS } from "../support/toy-text-model.ts";

const open = shareBrowser();
const TINY = fixturePath("tiny-llama");
const MARKUP = "<img src=x onerror=alert(1)></script>&lt;";

const control = (page: Page, label: string) => page.getByLabel(label, { exact: true }).filter({ visible: true });
const button = (page: Page, name: string) => page.getByRole("button", { name, exact: true });
const visit = (page: Page, name: string) => page.getByRole("link", { name, exact: true }).click();
const figure = (page: Page, within: string, name: string) =>
  page.locator(within).locator(".figure", { hasText: name }).locator("b").allTextContents();
const reply = (page: Page) => page.locator(".assistant .text").last().textContent();

async function say(page: Page, text: string): Promise<void> {
  await control(page, "Message").fill(text);
  await page.keyboard.press("Enter");
  await button(page, "Send").waitFor();
}

async function compare(page: Page, policy: string, parameters: string): Promise<void> {
  await control(page, "Policy").selectOption({ label: policy });
  await control(page, "Policy parameters").fill(parameters);
  await button(page, "Compare").click();
  await page.getByText(/^(Done|Not finished)\./).waitFor();
}

/** Asks the engine itself, past the route and the page. */
async function keptByEngine({ model }: RealServer, text: string, retention: string) {
  const prompts = [{ kind: "text" as const, text, addSpecialTokens: true }];
  const request = { prompts, maxTokens: 6, sampling: { temperature: 0 }, policies: { retention } };
  const { signal } = new AbortController();
  const [job] = await toTokenRequests(model, request, signal);
  const reporting = { ...job, retention: job.retention && { ...job.retention, reportKept: true } };
  let last: TokenUpdate | undefined;
  for await (const update of model.engine.generate(reporting, signal)) last = update;
  const words = job.prompt.map((token) => Buffer.from(model.text.tokenizer.bytesOf(token)).toString());
  return { words, ...(last as Required<TokenUpdate>) };
}

test("a chat gives the API's replies, and the cluster view shows its ranks, memory and throughput", async () => {
  const server = await serveModel(TINY, { tensorParallelSize: 2, servedModelName: MARKUP });
  const page = await open(server.httpAddress);
  // Throughput counts from the first poll.
  await page.getByText("2 ranks ready").waitFor();
  const settings = { Temperature: "0.8", "Top k": "20", Seed: "7", "Max tokens": "12", "System prompt": "Be brief." };
  for (const [label, value] of Object.entries(settings)) await control(page, label).fill(value);
  await control(page, "Decode").selectOption({ label: "top-k" });
  await control(page, "Decode parameters").fill("budget=4");

  const fields = { temperature: 0.8, top_k: 20, seed: 7, max_tokens: 12, policies: { decode: "top-k:budget=4" } };
  const messages = [{ role: "system", content: "Be brief." }];
  for (const content of ["Hello there", "And then?"]) {
    messages.push({ role: "user", content });
    await say(page, content);
    const { message } = (await (await server.post("/v1/chat/completions", { ...fields, messages })).json()).choices[0];
    expect(await reply(page)).toBe(message.content);
    messages.push({ role: "assistant", content: message.content });
  }
  expect(await page.getByRole("log").textContent()).toMatch(/decode read \d+%/);
  expect(await page.locator(".model").textContent()).toBe(MARKUP);
  expect(await page.locator("img").count()).toBe(0);

  await visit(page, "Cluster");
  expect(await figure(page, ".rank", "Query heads")).toEqual(["#0–3", "#4–5"]);
  expect(await figure(page, ".rank", "Cache heads")).toEqual(["#0–1", "#2"]);
  await server.expectIdle();
  const used = server.status().ranks.map(({ kvBytes }) => `${(kvBytes.device / 1024).toFixed(1)} KiB`);
  await eventually(async () =>
    (await figure(page, ".rank", "KV on device")).map((text) => text.split(" of")[0]),
  ).toEqual(used);
  await eventually(() => page.locator(".tiles .figure").first().textContent()).toMatch(/peak [1-9]/);
});

test("a comparison marks what the engine kept, and says what a policy that evicts nothing read", async () => {
  const server = await serveModel(TINY, { tensorParallelSize: 2 });
  const page = await open(`${server.httpAddress}/#compare`);
  const prompt = `The keeper climbs the stairs at dusk. ${MARKUP} In fog a horn sounds twice a minute, and nobody sleeps.`;
  await control(page, "Prompt").fill(prompt);
  await control(page, "Max tokens").fill("6");
  await control(page, "Send as a chat message").uncheck();
  await compare(page, "snapkv", "budget=24,window=4,kernel=3");

  const { words, kept, kv } = await keptByEngine(server, prompt, "snapkv:budget=24,window=4,kernel=3");
  const shown = page.getByRole("region", { name: "Marked prompt" });
  expect(await shown.textContent()).toBe(words.join(""));
  expect(words.join("")).toContain(prompt);
  expect(await page.locator("img").count()).toBe(0);
  const marks = () =>
    shown.evaluate(({ children }) =>
      [...children].map((run) => (run.tagName === "MARK" ? "#" : ".").repeat(run.textContent.length)).join(""),
    );
  const marksOf = (positions: number[]) =>
    words.map((word, at) => (positions.includes(at) ? "#" : ".").repeat(word.length)).join("");
  expect(new Set(kept.map(({ positions }) => marksOf(positions))).size).toBe(6);
  expect(await marks()).toBe(marksOf(kept.flatMap(({ positions }) => positions)));
  for (const { layer, unit, positions } of kept) {
    await control(page, "Layer").selectOption(String(layer));
    await control(page, "Cache head").selectOption(String(unit));
    expect(await marks()).toBe(marksOf(positions));
  }
  await page.getByText(`24 of ${words.length} tokens kept`).waitFor();
  await page.locator("canvas").click({ position: { x: 20, y: 5 } });
  expect(await marks()).toBe(marksOf(kept.find(({ layer, unit }) => layer + unit === 0)?.positions ?? []));

  const sizes = [kv.denseBytes, kv.heldBytes].map((bytes) => `${(bytes / 1024).toFixed(1)} KiB`);
  expect(await figure(page, ".side", "KV held")).toEqual(sizes);
  const ask = async (policies: object) =>
    (await server.post("/v1/completions", { prompt, max_tokens: 6, temperature: 0, policies })).json();
  const [dense, sparse] = [await ask({}), await ask({ decode: "top-k:budget=8" })];
  await compare(page, "top-k", "budget=8");
  await page.getByRole("heading", { name: "top-k evicts nothing" }).waitFor();
  expect(await page.locator(".reply").allTextContents()).toEqual([dense.choices[0].text, sparse.choices[0].text]);
  expect(await figure(page, "main", "The reply read")).toEqual([
    `${Math.round(100 * sparse.usage.kv.decode_read_fraction)}%`,
  ]);

  await compare(page, "snapkv", "budget=<img src=x>");
  expect(await page.getByRole("alert").textContent()).toContain('not "<img src=x>"');
  expect(await page.locator("option:disabled", { hasText: "locret" }).count()).toBe(2);
});

test("the key is asked for, and kept out of URLs and cookies", async () => {
  const { httpAddress } = await serveModel(TINY, { apiKey: "sesame" });
  const refusal = await fetch(httpAddress);
  expect([refusal.status, refusal.headers.get("www-authenticate")]).toEqual([401, "Bearer"]);
  expect(await refusal.text()).not.toContain("v1/");
  expect(refusal.headers.get("content-security-policy")).toMatch(/^default-src 'none';.*frame-ancestors 'none'/);
  expect(refusal.headers.get("content-security-policy")).not.toContain("unsafe");
  expect(refusal.headers.has("access-control-allow-origin")).toBe(false);

  const page = await open(httpAddress);
  const urls: string[] = [];
  page.on("request", (sent) => urls.push(sent.url()));
  const enter = async (key: string) => {
    await page.keyboard.insertText(key);
    await page.keyboard.press("Enter");
  };
  await enter("wrong");
  expect(await page.getByRole("alert").textContent()).toBe("The server does not accept this key.");
  await enter("sesame");
  await page.getByText("1 rank ready").waitFor();
  await page.reload();
  await control(page, "Max tokens").fill("2");
  await say(page, "Hi");
  await page.getByText("2 tokens").waitFor();
  expect([...urls, page.url()].join()).not.toContain("sesame");
  expect(await page.context().storageState()).toEqual({ cookies: [], origins: [] });

  await button(page, "Forget key").click();
  await control(page, "API key").waitFor();
  expect(await page.evaluate(() => sessionStorage.length)).toBe(0);
});

test("by keyboard alone, a reply streams as text and stops, which frees the request", async () => {
  const { httpAddress, model } = await serveScript({ tokens: [] });
  model.text.chatTemplate = "a template";
  model.engine.maxModelLen = 1000;
  // Without an end token, the script leaves the reply open.
  model.engine.script = { tokens: await model.text.tokenizer.encode(MARKUP, false) };
  const page = await open(httpAddress);
  await page.getByRole("log").waitFor();
  const press = async (...keys: string[]) => {
    for (const key of keys) await page.keyboard.press(key);
  };
  await press("Tab", "Tab", "Enter");
  await button(page, "Compare").waitFor();
  await press("Shift+Tab", "Enter");
  await page.getByRole("log").waitFor();
  await press("Tab", "Tab", "Tab", "Tab", "a", "Shift+Enter");
  await page.keyboard.insertText(MARKUP);
  await press("Enter");

  await eventually(() => reply(page)).toBe(MARKUP);
  expect(await page.locator(".user .text").textContent()).toBe(`a\n${MARKUP}`);
  expect(await page.locator("img").count()).toBe(0);
  expect(model.engine.openRequests).toBe(1);
  await press("Escape");
  await page.getByText("Stopped").waitFor();
  await eventually(() => model.engine.openRequests).toBe(0);

  await press("b", "Enter");
  await eventually(() => model.engine.openRequests).toBe(1);
  await press("Tab", "Enter");
  await eventually(() => model.engine.openRequests).toBe(0);
  await button(page, "Send").waitFor();
  await press("Shift+Tab", "Enter");
  expect(await page.locator(".turn").count()).toBe(0);
});

test("a failure is shown, and gives the message back", async () => {
  const { httpAddress, model } = await serveScript({ tokens: [] });
  model.text.chatTemplate = "a template";
  const page = await open(httpAddress);
  await control(page, "Top p").fill("7");
  await say(page, "Hello");
  expect(await page.getByRole("alert").textContent()).toBe("top_p must be above 0 and at most 1, not 7.");
  expect(await control(page, "Message").inputValue()).toBe("Hello");
});

test("a model with no chat template says so, and still compares", async () => {
  const { httpAddress, model } = await serveScript({ tokens: [EOS] });
  model.text.chatTemplate = undefined;
  const page = await open(httpAddress);
  await page.getByText("--chat-template FILE").waitFor();
  await visit(page, "Compare policies on a plain prompt");
  await control(page, "Prompt").fill("Once");
  await compare(page, "snapkv", "");
  await page.getByText("snapkv evicted nothing").waitFor();
});

/** Runs in the page. Text is legible at WCAG's contrast ratio of 4.5, against the nearest opaque background. */
function measure() {
  const channels = (colour: string) =>
    (colour.match(/[\d.]+/g) as string[]).map((value) => Number(value) * (colour.startsWith("color(") ? 255 : 1));
  const linear = (value: number) => (value <= 10 ? value / 3294.6 : ((value / 255 + 0.055) / 1.055) ** 2.4);
  const light = ([red, green, blue]: number[]) => 0.2126 * linear(red) + 0.7152 * linear(green) + 0.0722 * linear(blue);
  const behind = (element: Element): number => {
    const colour = channels(getComputedStyle(element).backgroundColor);
    return colour.length === 3 ? light(colour) : behind(element.parentElement as Element);
  };
  const shown = [...document.querySelectorAll("body *")].filter((element) => element.checkVisibility());
  const ratios = shown
    .filter(({ childNodes }) => [...childNodes].some((node) => node instanceof Text))
    .map((element) => (light(channels(getComputedStyle(element).color)) + 0.05) / (behind(element) + 0.05));
  const controls = shown.filter((element) => element.matches("input, select, textarea")) as HTMLInputElement[];
  return {
    isDark: behind(document.body) < 0.5,
    isLegible: ratios.every((ratio) => Math.max(ratio, 1 / ratio) >= 4.5),
    fits: document.documentElement.scrollWidth <= window.innerWidth,
    unlabelled: controls.filter(({ labels, ariaLabel }) => !labels?.length && !ariaLabel).length,
  };
}

test("every view is legible and labelled on a narrow screen, light and dark", async () => {
  const { httpAddress } = await serveModel(TINY, { servedModelName: "a-long-name-".repeat(8) });
  const page = await open(httpAddress, { viewport: { width: 320, height: 640 } });
  await control(page, "Max tokens").fill("4");
  await say(page, "w".repeat(100));
  await visit(page, "Compare");
  await control(page, "Prompt").fill("w".repeat(100));
  await compare(page, "streaming", "");
  for (const view of ["Chat", "Compare", "Cluster"]) {
    await visit(page, view);
    await page.locator("[aria-current]", { hasText: view }).waitFor();
    for (const colorScheme of ["light", "dark"] as const) {
      await page.emulateMedia({ colorScheme });
      const expected = { isDark: colorScheme === "dark", isLegible: true, fits: true, unlabelled: 0 };
      expect(await page.evaluate(measure), `${view}, ${colorScheme}`).toEqual(expected);
    }
  }
});
