import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { weightsFingerprintOf } from "../../../common/checkpoint/fingerprint.ts";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { resolveModel } from "../../../common/hub/resolve.ts";
import { packageRoot } from "../../../common/installation.ts";
import { readArtifact } from "../../../common/policies/artifacts/files.ts";
import { times } from "../../support/random.ts";

describe("the demo model's artifacts", async () => {
  const checkpoint = await openCheckpoint(await resolveModel("demo"));
  const fingerprint = weightsFingerprintOf(checkpoint);
  const folder = join(packageRoot, "artifacts", fingerprint);
  const shipped = (method: string) => readArtifact(join(folder, `${method}.json`), checkpoint.config, fingerprint);

  test("have a small retaining head for every layer", async () => {
    const { locret } = await shipped("locret");
    expect(locret?.layers.map((head) => head?.first.scales.length)).toEqual(times(30, () => 64));
    expect(statSync(join(folder, "locret.json")).size).toBeLessThan(1_600_000);
  });

  test("have a scorer of the paper's widths for every head, and fit in 8 MB together", async () => {
    const { lte } = await shipped("lte");
    const widths = lte?.layers.flat().map(({ stages }) => stages.map(({ scales }) => scales.length));
    expect(widths).toEqual(times(90, () => [64, 32, 16, 1]));
    expect(readdirSync(folder).reduce((sum, name) => sum + statSync(join(folder, name)).size, 0)).toBeLessThan(8e6);
  });

  test("have plans that meet their densities after rounding, and use most of them", async () => {
    const { moa } = await shipped("moa");
    expect(moa).toMatchObject({
      block: 64,
      minSpan: 192,
      plans: [0.125, 0.25, 0.5, 0.75].map((density) => ({ density })),
    });
    for (const { density, rules } of moa?.plans ?? []) {
      for (let length = 2048; length <= 8192; length += 1024) {
        const spans = rules.flat().map(([alpha, beta]) => {
          const wanted = Math.max(192, Math.min(length, Math.floor(alpha + beta * length)));
          return 64 * Math.ceil(wanted / 64);
        });
        const reached = spans.reduce((sum, span) => sum + span) / (90 * length);
        expect(reached).toBeLessThanOrEqual(density);
        expect(reached).toBeGreaterThan(0.7 * density);
      }
    }
  });

  test("serve the default settings of the sparse prefill methods", async () => {
    const [{ trianglemix }, { sale }, { delta }] = await Promise.all(["trianglemix", "sale", "delta"].map(shipped));
    expect(trianglemix?.curve.map(({ start }) => start)).toContain(trianglemix?.start);
    expect(sale).toMatchObject({ block: 64, keyBlock: 32, local: 192, bits: 8 });
    expect(delta?.tables.filter(({ coverage }) => coverage === 0.9)).toMatchObject(
      (["dpxa", "xattention"] as const).map((mode) => ({ mode, block: 64, cosine: delta?.cosines?.[mode] })),
    );
  });

  test("name no folder of the machine that made them", () => {
    for (const name of readdirSync(folder)) {
      const { model, about } = JSON.parse(readFileSync(join(folder, name), "utf8"));
      expect(JSON.stringify([model, about])).not.toContain("/");
    }
  });
});
