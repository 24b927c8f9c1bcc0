import { createHash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { chooseGguf } from "../../common/hub/file-choice.ts";
import { resolveModel } from "../../common/hub/resolve.ts";
import { mockHttp } from "../support/mock-http.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

afterEach(() => vi.unstubAllEnvs());

const SHARDED = {
  "config.json": "{}",
  "tokenizer.json": "{}",
  "model.safetensors.index.json": JSON.stringify({ weight_map: { a: "a.safetensors", b: "b.safetensors" } }),
  "a.safetensors": "first",
  "b.safetensors": "second",
  "consolidated.safetensors": "unused",
  "pytorch_model.bin": "unused",
};
const GGUF = { "m-Q8_0.gguf": "0123456789".repeat(100) };

const sha256 = (content: string) => createHash("sha256").update(content).digest("hex");

/** Serves `org/name`, and points the environment at it and at an empty cache. A `mirror` lists only the names. */
async function mockHub(files: Record<string, string>, mirror?: "direct" | "redirecting") {
  const hub = { commit: "a".repeat(40), token: "", fault: "", downloads: [] as string[], home: scratchFolder() };
  const server = await mockHttp(({ url = "", method, headers }, response) => {
    const refuse = (status: number, code: string) => response.writeHead(status, { "x-error-code": code }).end();
    if (!url.includes("/org/name/")) return refuse(401, "RepoNotFound");
    if (url.startsWith("/api/")) {
      if (!/revision\/(main|refs%2Fpr%2F1)\?blobs=true$/.test(url)) return refuse(404, "RevisionNotFound");
      const siblings = Object.entries(files).map(([rfilename, content]) => ({
        rfilename,
        ...(!mirror && { size: content.length, lfs: { sha256: sha256(content) } }),
      }));
      return response.end(JSON.stringify({ sha: hub.commit, siblings }));
    }
    if (hub.token && headers.authorization !== `Bearer ${hub.token}`) return refuse(401, "GatedRepo");
    const name = decodeURIComponent(url.split(`/resolve/${hub.commit}/`)[1]);
    const etag = `"${sha256(files[name])}"`;
    if (mirror === "redirecting" && !url.startsWith("/store/")) {
      return response.writeHead(302, { location: `/store${url}`, "x-linked-etag": etag }).end();
    }
    if (method === "HEAD") {
      const tag = mirror === "direct" ? etag : `"${"0".repeat(64)}"`;
      return response.writeHead(200, { "content-length": files[name].length, etag: tag }).end();
    }
    const start = Number(/\d+/.exec(headers.range ?? "0"));
    const content = files[name].slice(start);
    hub.downloads.push(start ? `${name} from ${start}` : name);
    response.writeHead(start ? 206 : 200, { "content-length": content.length });
    if (hub.fault === "damage") return response.end("x".repeat(content.length));
    if (hub.fault !== "break") return response.end(content);
    response.write(content.slice(0, 300));
    setTimeout(() => response.destroy(), 300);
  });
  vi.stubEnv("HF_ENDPOINT", server.address);
  vi.stubEnv("HF_HUB_CACHE", join(hub.home, "hub"));
  vi.stubEnv("HEADSHARD_CACHE_DIR", join(hub.home, "cache"));
  for (const name of ["HF_TOKEN", "HF_HUB_OFFLINE"]) vi.stubEnv(name, "");
  return Object.assign(hub, server);
}

test("only the needed files are fetched, and they open again with no network", async () => {
  const hub = await mockHub(SHARDED);
  const folder = await resolveModel("org/name");
  expect(readdirSync(folder).sort()).toEqual(Object.keys(SHARDED).slice(0, 5).sort());
  expect(readFileSync(join(folder, "b.safetensors"), "utf8")).toBe("second");
  hub.close();
  expect(await resolveModel("org/name")).toBe(folder);
  vi.stubEnv("HF_HUB_OFFLINE", "1");
  expect(await resolveModel("org/name", { update: true })).toBe(folder);
});

test("a config can be fetched alone, and the rest later", async () => {
  const hub = await mockHub(SHARDED);
  await resolveModel("org/name", { configOnly: true });
  expect(hub.downloads).toEqual(["config.json"]);
  expect(readdirSync(await resolveModel("org/name"))).toHaveLength(5);
});

test("two fetches at once download once", async () => {
  const hub = await mockHub(GGUF);
  const [first, second] = await Promise.all([resolveModel("org/name"), resolveModel("org/name:q8_0")]);
  expect(first).toBe(second);
  expect(hub.downloads).toEqual(["m-Q8_0.gguf"]);
});

test("a broken download resumes", async () => {
  const hub = await mockHub(GGUF);
  hub.fault = "break";
  await expect(resolveModel("org/name")).rejects.toThrow("broke off");
  hub.fault = "";
  const onProgress = vi.fn();
  expect(readFileSync(await resolveModel("org/name", { onProgress }), "utf8")).toBe(GGUF["m-Q8_0.gguf"]);
  expect(hub.downloads.at(-1)).toBe("m-Q8_0.gguf from 300");
  expect(onProgress).toHaveBeenLastCalledWith({ name: "m-Q8_0.gguf", bytes: 1000, totalBytes: 1000 });
});

test("a damaged download is dropped, and a failed update keeps the earlier commit", async () => {
  const hub = await mockHub(GGUF);
  const earlier = await resolveModel("org/name");
  Object.assign(hub, { commit: "b".repeat(40), fault: "damage" });
  await expect(resolveModel("org/name", { update: true })).rejects.toThrow("arrived damaged");
  expect(await resolveModel("org/name")).toBe(earlier);
  hub.fault = "";
  expect(basename(dirname(await resolveModel("org/name", { update: true })))).toBe(hub.commit);
});

test.each(["direct", "redirecting"] as const)(
  "a %s mirror that lists no sizes is checked all the same",
  async (mirror) => {
    const hub = await mockHub(GGUF, mirror);
    hub.fault = "damage";
    await expect(resolveModel("org/name")).rejects.toThrow("arrived damaged");
    hub.fault = "";
    const onProgress = vi.fn();
    const path = await resolveModel("org/name", { onProgress });
    expect(readFileSync(path, "utf8")).toBe(GGUF["m-Q8_0.gguf"]);
    expect(onProgress).toHaveBeenLastCalledWith({ name: "m-Q8_0.gguf", bytes: 1000, totalBytes: 1000 });
    hub.close();
    expect(await resolveModel("org/name")).toBe(path);
  },
);

test("a file in the Hugging Face cache is not downloaded again", async () => {
  const hub = await mockHub(GGUF);
  const snapshot = join(hub.home, "hub/models--org--name/snapshots", hub.commit);
  mkdirSync(snapshot, { recursive: true });
  writeFileSync(join(snapshot, "m-Q8_0.gguf"), GGUF["m-Q8_0.gguf"]);
  expect(readFileSync(await resolveModel("org/name"), "utf8")).toBe(GGUF["m-Q8_0.gguf"]);
  expect(hub.downloads).toEqual([]);
});

test("a gated model needs HF_TOKEN", async () => {
  (await mockHub(GGUF)).token = "secret";
  await expect(resolveModel("org/name")).rejects.toThrow(/gated.*HF_TOKEN/);
  vi.stubEnv("HF_TOKEN", "secret\n");
  expect(basename(await resolveModel("org/name", { revision: "refs/pr/1" }))).toBe("m-Q8_0.gguf");
});

test("a name from the hub cannot leave the cache", async () => {
  await mockHub({ "../escape.gguf": "x" });
  await expect(resolveModel("org/name")).rejects.toThrow("holds no GGUF file");
});

test("each failure names its cause", async () => {
  const hub = await mockHub(GGUF);
  await expect(resolveModel("org/other")).rejects.toThrow("not a file or folder here, and the hub has no org/other");
  await expect(resolveModel("org/name", { revision: "v9" })).rejects.toThrow("no such revision");
  await expect(resolveModel("org/name:Q4_0")).rejects.toThrow(/has no Q4_0 file.*m-Q8_0/);
  hub.close();
  await expect(resolveModel("org/name")).rejects.toThrow(`cannot reach ${hub.address}`);
  vi.stubEnv("HF_HUB_OFFLINE", "1");
  await expect(resolveModel("org/name")).rejects.toThrow("HF_HUB_OFFLINE is set");
});

test.each(["./modle", "/no/such", "models/a.gguf", "a/b/c", "dmeo", "~/no-such"])(
  "%s is a missing path",
  async (spec) => {
    await mockHub({});
    await expect(resolveModel(spec)).rejects.toThrow(/^no such file or folder: \//);
  },
);

test("a GGUF file is chosen by its whole tag", () => {
  const parts = ["big/m-Q8_0-00001-of-00002.gguf", "big/m-Q8_0-00002-of-00002.gguf"];
  const names = ["m-BF16.gguf", "m.f16.gguf", "mmproj-F16.gguf", "m-Q4_K_M.gguf", "m-Q4_0_4_4.gguf", ...parts];
  expect(chooseGguf("o/n", names, "F16")).toEqual(["m.f16.gguf"]);
  expect(chooseGguf("o/n", names, "m-BF16.gguf")).toEqual(["m-BF16.gguf"]);
  expect(chooseGguf("o/n", names)).toEqual(["m-Q4_K_M.gguf"]);
  expect(chooseGguf("o/n", names, "Q8_0")).toEqual(parts);
  expect(() => chooseGguf("o/n", ["a-Q4_0.gguf", "b-Q4_0.gguf"])).toThrow("several GGUF files");
});
