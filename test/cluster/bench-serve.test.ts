import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import type { Report } from "../../cli/bench/serve/report.ts";
import { readAccess } from "../../cli/flags/access.ts";
import { makeCertificates } from "../support/certificates.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { mockHttp } from "../support/mock-http.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

const BENCH = [...HEADSHARD, "bench", "serve"];
const MODEL = fixturePath("tiny-llama");
const SMALL = ["--random-input-len=40", "--random-output-len=6", "--num-prompts=3"];

test("bench serve sweeps layouts and protocols, and reports its runs even if a later server cannot start", async () => {
  const folder = scratchFolder();
  const { stdout, stderr, code } = await runCommand([
    ...[
      ...BENCH,
      MODEL,
      "-tp",
      "1,7",
      "--device=cpu",
      "--threads=1",
      "--max-model-len=512",
      "--served-model-name=<b>&",
    ],
    ...[...SMALL, "--scenario=random,token-gap", "--backend=openai,grpc", "--max-concurrency=2"],
    ...["--goodput", "ttft:600000", "itl:600000", "--json", `--result-dir=${folder}`],
  ]);
  expect(code, stderr).toBe(1);
  const report: Report = JSON.parse(stdout);
  expect(report.stopped).toMatch(/heads/);
  expect(report.serve_flags).toEqual(["--device=cpu", "--threads=1", "--max-model-len=512"]);
  const good = { server: "TP1 DP1", completed: 3, good_requests: 3, failed: 0, refused: 0, cached_tokens: 0 };
  expect(report.runs).toMatchObject(
    ["openai", "grpc"].flatMap((backend) => [
      { ...good, backend, scenario: "random", total_input_tokens: 120, total_output_tokens: 18 },
      // 7,168 tokens fit in 512 when divided by 16.
      {
        ...good,
        backend,
        scenario: "token-gap",
        total_input_tokens: 3 * 448,
        latency_ms: { itl: { p99: expect.any(Number) } },
      },
    ]),
  );
  expect(JSON.parse(readFileSync(join(folder, "report.json"), "utf8"))).toEqual(report);
  const page = readFileSync(join(folder, "report.html"), "utf8");
  expect(page).toContain("&#60;b&#62;&#38;");
  expect(page).toContain("<polyline");
  expect(page).not.toMatch(/<b>|<script|NaN|undefined|src=|href=/);
});

test("bench serve loads a running server with its key and TLS, and hits the prefix cache when asked", async () => {
  const { ca, server } = makeCertificates(scratchFolder());
  const access = await readAccess({ apiKey: "key", sslCertfile: server.certfile, sslKeyfile: server.keyfile });
  const { httpAddress, grpcAddress } = await serveModel(MODEL, { ...access, threads: 1 });
  const args = [...BENCH, `--base-url=${httpAddress}/v1`, `--address=${grpcAddress}`, ...SMALL, "--api-key=key"];
  const load = ["--request-rate=200", "--max-concurrency=1", "--random-prefix-len=32", "--json"];
  const { stdout, stderr, code } = await runCommand([...args, ...load, `--tls-ca-certs=${ca}`]);
  expect(code, stderr).toBe(0);
  const expected = { request_rate: 200, completed: 3, total_input_tokens: 3 * 72, cached_tokens: 2 * 32 };
  expect(JSON.parse(stdout).runs).toMatchObject(["openai", "grpc"].map((backend) => ({ backend, ...expected })));
});

test("bench serve aims only at a server that was typed, and says what is wrong with its flags", async () => {
  let requests = 0;
  const { address } = await mockHttp((_request, response) => {
    requests++;
    response.writeHead(401).end();
  });
  const cases: [string[], string][] = [
    [[], "name a model to serve, or a running server"],
    [[`--base-url=${address}`, "--threads=1"], "--threads is for a server that the benchmark starts"],
    [[MODEL, "--goodput", "speed:1"], "METRIC:MILLISECONDS"],
    [[`--base-url=${address}`], "needs the right --api-key"],
  ];
  for (const [args, cause] of cases) {
    const { code, stdout, stderr } = await runCommand([...BENCH, ...args], {
      env: { ...process.env, HEADSHARD_BASE_URL: address },
    });
    expect([code, stdout, stderr]).toEqual([1, "", expect.stringContaining(cause)]);
  }
  expect(requests).toBe(1);
});
