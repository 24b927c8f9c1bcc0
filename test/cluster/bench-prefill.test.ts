import { expect, test } from "vitest";
import type { BlocksRow } from "../../cli/bench/blocks.ts";
import type { Report } from "../../cli/bench/prefill/report.ts";
import { fixturePath, scratchFile } from "../support/checkpoint-files.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";

async function bench<Result>(...flags: string[]): Promise<Result> {
  const { code, stdout, stderr } = await runCommand([
    ...HEADSHARD,
    "bench",
    ...flags,
    "--runs=1",
    "--threads=1",
    "--json",
  ]);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

const triangle = (rows: number) => (rows * (rows + 1)) / 2;

test("bench blocks counts the entries of its lists", async () => {
  const { rows } = await bench<{ rows: BlocksRow[] }>(
    "blocks",
    "--shapes=demo",
    "--context=1024",
    "--blocks=256",
    "--densities=1,0.5",
  );
  // At half, each of the two blocks of rows reads one earlier block, and half of its own.
  const half = (2 * (256 * 256 + triangle(256))) / (triangle(1024) - triangle(512));
  expect(rows).toMatchObject(
    ["cache head", "query head"].flatMap((lists) => [1, half].map((density) => ({ lists, density }))),
  );
  expect(rows.every(({ time_share }) => time_share > 0)).toBe(true);
});

test("bench prefill gives each policy's counted density at each length", async () => {
  const text = scratchFile("text.txt", "The ferry leaves the north pier at six. ".repeat(40));
  const policy = "hasa:segment=64,tail=0,sink=0";
  const { dense, policies } = await bench<Report>(
    "prefill",
    fixturePath("tiny-llama"),
    `--text=${text}`,
    `--policy=${policy}`,
    "--lengths=256,64",
  );
  expect(dense.map(({ length }) => length)).toEqual([64, 256]);
  const lengths = [{ density: 1 }, { density: expect.closeTo((4 * triangle(64)) / triangle(256), 6) }];
  expect(policies).toMatchObject([{ policy: `prefill=${policy}`, lengths }]);
  expect(policies[0].lengths[1].speedup).toBeCloseTo(
    dense[1].first_token_seconds / policies[0].lengths[1].first_token_seconds,
  );
});
