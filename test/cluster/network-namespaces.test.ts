// Two hosts as network namespaces, joined by one veth pair. Its addresses exist only inside them, and neither has a route out.
import { execFileSync } from "node:child_process";
import { expect, onTestFinished, test } from "vitest";
import { resolveDemo } from "../../common/hub/demo.ts";
import { runCommand } from "../support/command-line.ts";
import { serveModel } from "../support/real-server.ts";
import { readReference } from "../support/reference.ts";
import { skipFor, withoutGloo, withoutNamespaces } from "../support/requirements.ts";
import { PATIENCE, startCoordinator, startWorker } from "../support/several-hosts.ts";

const TIMEOUT = "--collective-timeout=5";
const FETCH = `const [url, body] = process.argv.slice(1);
fetch(url, body && { method: "POST", body }).then(async (reply) => console.log(JSON.stringify({ status: reply.status, ...(await reply.json()) })));`;

const ip = (...args: string[]) => execFileSync("ip", args);

function makeHosts() {
  const hosts = [1, 2].map((number) => {
    const name = `headshard-${process.pid}-${number}`;
    ip("netns", "add", name);
    onTestFinished(() => void ip("netns", "delete", name));
    return { name, address: `10.231.0.${number}`, prefix: ["ip", "netns", "exec", name] };
  });
  ip("-n", hosts[0].name, "link", "add", "wire", "type", "veth", "peer", "name", "wire", "netns", hosts[1].name);
  for (const { name, address } of hosts) {
    ip("-n", name, "address", "add", `${address}/30`, "dev", "wire");
    for (const link of ["lo", "wire"]) ip("-n", name, "link", "set", link, "up");
  }
  return hosts;
}

test("two hosts serve the demo model with one host's results, and a request outlasts a cut link", async (context) => {
  skipFor(context, withoutGloo() ?? withoutNamespaces());
  const demo = await resolveDemo();
  const { greedy } = readReference("demo/reference.json");
  const request = { prompt: greedy.prompt, max_tokens: greedy.tokens.length, logprobs: 0 };
  const oneHost = await serveModel(demo, { tensorParallelSize: 2, threads: 1 });
  const expected = await oneHost.complete(request);
  await oneHost.close();
  expect(expected.tokens).toEqual(greedy.tokens);

  const [near, far] = makeHosts();
  const coordinator = await startCoordinator([demo, "-tp=2", "--worker-host", near.address, TIMEOUT], near.prefix);
  const workers = [near, far].map(({ prefix }) =>
    startWorker([demo, "--coordinator", coordinator.workers, TIMEOUT], prefix),
  );
  const ask = async (path: string, body = "") =>
    JSON.parse(
      (
        await runCommand([
          ...near.prefix,
          process.execPath,
          "-e",
          FETCH,
          coordinator.http + path,
          ...(body ? [body] : []),
        ])
      ).stdout,
    );
  const complete = (fields: object) =>
    ask("/v1/completions", JSON.stringify({ ...fields, temperature: 0, ignore_eos: true, return_token_ids: true }));
  for (const worker of workers) await worker.says("is ready");
  await expect.poll(async () => (await ask("/health")).status, PATIENCE).toBe("ok");

  const [choice] = (await complete(request)).choices;
  expect([choice.token_ids, choice.logprobs.token_logprobs]).toEqual([expected.tokens, expected.logprobs]);

  const long = complete({ prompt: greedy.prompt, max_tokens: 80 });
  await expect.poll(async () => (await ask("/v1/cluster")).replicas[0].running, PATIENCE).toBe(1);
  ip("-n", far.name, "link", "set", "wire", "down");
  const cutAt = performance.now();
  for (const worker of workers) await worker.says("the ranks start again");
  // The deadline with room for a busy machine, and far below the default one or TCP's.
  expect(performance.now() - cutAt).toBeLessThan(15_000);
  expect((await ask("/health")).error.code).toBe(503);
  ip("-n", far.name, "link", "set", "wire", "up");
  const [{ token_ids: tokens }] = (await long).choices;
  expect([tokens.length, tokens.slice(0, greedy.tokens.length)]).toEqual([80, greedy.tokens]);
});
