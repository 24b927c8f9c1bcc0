import { cpSync, existsSync, mkdirSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { packageRoot } from "../../common/installation.ts";
import { runCommand, serveCommand } from "../support/command-line.ts";
import { extraCertificates } from "../support/extra-certificates.ts";
import { scratchFolder } from "../support/scratch-folder.ts";

/** An install takes the kernels from the cache only if it has the very sources that the checkout compiled. */
const TIMEOUT_MS = 20 * 60_000;

/** Without what `npm test` and git hooks export, which would point back at the checkout. */
const env = Object.fromEntries(
  Object.entries({ ...process.env, ...extraCertificates }).filter(
    ([name]) => !/^(GIT_|npm_(package|lifecycle|config_local_prefix))/.test(name),
  ),
);

async function succeed(command: string[], cwd: string): Promise<string> {
  const { code, stdout, stderr } = await runCommand(command, { cwd, env });
  expect(code, stderr + stdout).toBe(0);
  return stdout;
}

async function pack(folder: string): Promise<string> {
  const name = await succeed(["npm", "pack", "--silent", "--pack-destination", folder], packageRoot);
  return join(folder, name.trim());
}

/** A repository of the working tree, so that uncommitted changes are tested too. */
async function commit(folder: string): Promise<string> {
  const repository = join(folder, "repository");
  const files = await succeed(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], packageRoot);
  for (const file of files.split("\0").filter((file) => file && existsSync(join(packageRoot, file)))) {
    cpSync(join(packageRoot, file), join(repository, file));
  }
  const git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"];
  for (const step of [["init"], ["add", "."], ["commit", "-m", "Snapshot"]])
    await succeed([...git, ...step], repository);
  return `git+${pathToFileURL(repository)}`;
}

const kernelFiles = (root: string) =>
  readdirSync(join(root, "kernels"), { recursive: true, encoding: "utf8" })
    .filter((path) => /(^|\/)\w+\.\w+$/.test(path))
    .sort();

/** Shows what the cache would hide: that CMake finds every source, and the compiler Node's headers. */
async function compileBinding(installed: string): Promise<void> {
  const objects = join(installed, "build", "binding");
  const script = `const [root, objects] = process.argv.slice(1);
    import("./setup/addon.js").then(({ runCmake }) => runCmake(root, objects, { target: "binding/addon.cc.o" }));`;
  const options = { cwd: installed, env: { ...env, CMAKE_GENERATOR: "Unix Makefiles" } };
  const { code, stderr } = await runCommand([process.execPath, "-e", script, installed, objects], options);
  expect(code, stderr).toBe(0);
  expect(existsSync(join(objects, "CMakeFiles/headshard.dir/binding/addon.cc.o"))).toBe(true);
}

const CLIENT_SCRIPT = `import { HeadshardClient, NotFoundError } from "headshard";

export async function ask(address: string): Promise<string> {
  const client = new HeadshardClient({ address });
  const request = { prompt: "The capital of France is", maxTokens: 2, sampling: { temperature: 0 } };
  let text = "";
  for await (const { choices } of client.generateStream(request)) text += choices[0].text;
  // @ts-expect-error A request has one input.
  await client.generate({ ...request, tokens: { ids: [1] } }).catch(() => {});
  const error = await client.getModelInfo({ model: "other" }).catch((error) => error);
  return error instanceof NotFoundError ? text + error.code : text;
}`;

/** Compiles a program against the package's declarations, and runs it with nothing but Node. */
async function askWithClient(project: string, address: string): Promise<string> {
  writeFileSync(join(project, "ask.mts"), CLIENT_SCRIPT);
  const tsc = join(packageRoot, "node_modules", ".bin", "tsc");
  await succeed([tsc, "--strict", "--module", "nodenext", "--target", "es2022", "ask.mts"], project);
  const script = 'import("./ask.mjs").then(({ ask }) => ask(process.argv[1])).then(console.log)';
  return succeed([process.execPath, "-e", script, address], project);
}

test.each([
  ["a tarball", pack],
  ["a git URL", commit],
])(
  "installed from %s with no install scripts, it serves the demo model to its own client",
  async (_source, publish) => {
    const folder = scratchFolder();
    const project = join(folder, "my project");
    mkdirSync(project);
    writeFileSync(join(project, "package.json"), "{}");
    await succeed(
      ["npm", "install", "--ignore-scripts", "--prefer-offline", "--no-audit", await publish(folder)],
      project,
    );

    const installed = join(project, "node_modules", "headshard");
    expect(kernelFiles(installed)).toEqual(kernelFiles(packageRoot));
    // Both bring the same files, so one compilation shows that they suffice.
    if (publish === pack) await compileBinding(installed);

    const headshard = join(project, "node_modules", ".bin", "headshard");
    const { grpc, http } = await serveCommand([headshard, "serve", "demo"], { cwd: project, env });
    const question = [
      "--chat",
      "What is the capital of France, and what is it known for?",
      "--temperature=0",
      "--max-tokens=20",
    ];
    expect(await succeed([headshard, "generate", "--address", grpc, ...question], project)).toContain("Paris");
    expect((await fetch(`${http}/health`)).status).toBe(200);
    expect(await askWithClient(project, grpc)).toMatch(/Paris.*NOT_FOUND/);
  },
  TIMEOUT_MS,
);
