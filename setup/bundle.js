import { mkdir, readdir, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { basename, dirname, join } from "node:path";
import * as esbuild from "esbuild";
import { SetupError } from "./report.js";

/** A process that started before a rebuild may still load its chunks for this long. */
const OLD_CHUNK_LIFETIME_MS = 60 * 60 * 1000;
const REQUIRE_SHIM =
  'import { createRequire as createBundleRequire } from "node:module"; const require = createBundleRequire(import.meta.url);';

/**
 * Some packages read data files that lie beside their code.
 * @type {esbuild.Plugin}
 */
const keepDirname = {
  name: "keep-dirname",
  setup(build) {
    build.onLoad({ filter: /node_modules\/.*\.c?js$/ }, async ({ path }) => {
      const source = await readFile(path, "utf8");
      if (!source.includes("__dirname")) return undefined;
      const { code } = await esbuild.transform(source, { define: { __dirname: JSON.stringify(dirname(path)) } });
      return { contents: code };
    });
  },
};

/**
 * Native packages stay where they are. Their paths are absolute, since the bundle may lie outside the package.
 * @type {esbuild.Plugin}
 */
const leaveNativePackages = {
  name: "leave-native-packages",
  setup(build) {
    build.onResolve({ filter: /^tokenizers$/ }, ({ path, importer }) => ({
      path: createRequire(importer).resolve(path),
      external: true,
    }));
  },
};

/** @param {esbuild.OutputFile} file */
async function writeAtomically({ path, contents }) {
  await mkdir(dirname(path), { recursive: true });
  await writeFile(`${path}.partial`, contents);
  await rename(`${path}.partial`, path);
}

/** @param {string} folder */
async function removeOldChunks(folder) {
  for (const name of await readdir(folder).catch(() => [])) {
    const path = join(folder, name);
    if (Date.now() - (await stat(path)).mtimeMs > OLD_CHUNK_LIFETIME_MS) await rm(path);
  }
}

/**
 * @param {string} name
 * @param {import("./layout.js").Layout} layout
 * @param {esbuild.BuildOptions} options
 */
async function compile(name, { root, build }, options) {
  const { outputFiles } = await esbuild
    .build({
      absWorkingDir: root,
      outdir: join(build, "js"),
      bundle: true,
      platform: "node",
      target: "node20",
      // The result must not depend on a tsconfig.json, which an installed package lacks.
      tsconfigRaw: {},
      plugins: [keepDirname, leaveNativePackages],
      logLevel: "warning",
      ...options,
      write: false,
    })
    .catch(() => {
      throw new SetupError(`could not build the ${name}: see the errors above`);
    })
    // Its helper process would otherwise live as long as the server.
    .finally(esbuild.stop);
  return outputFiles;
}

/**
 * @param {string} name
 * @param {import("./layout.js").Layout} layout
 * @param {esbuild.OutputFile[]} files The entry lies in `js/`, and its chunks in `js/<name>/`.
 */
async function install(name, { build }, files) {
  const outdir = join(build, "js");
  await mkdir(outdir, { recursive: true });
  await writeFile(join(outdir, "package.json"), '{ "type": "module" }\n', { flag: "wx" }).catch(() => {});
  // The entry goes last, so that a process which starts meanwhile finds every chunk.
  await Promise.all(files.filter(({ path }) => dirname(path) !== outdir).map(writeAtomically));
  await Promise.all(files.filter(({ path }) => dirname(path) === outdir).map(writeAtomically));
  await removeOldChunks(join(outdir, name));
}

/**
 * Makes `js/cli.js`, with a chunk for each part that loads lazily, and the script of the grammar engine's threads.
 * @param {import("./layout.js").Layout} layout
 */
export async function bundleCli(layout) {
  const files = await compile("cli", layout, {
    entryPoints: { cli: "./cli/main.ts" },
    chunkNames: "cli/[name]-[hash]",
    splitting: true,
    format: "esm",
    banner: { js: REQUIRE_SHIM },
  });
  const thread = await compile("grammar thread", layout, {
    entryPoints: { grammar: "./coordinator/grammar/thread/main.ts" },
    outExtension: { ".js": ".cjs" },
    format: "cjs",
  });
  await install("cli", layout, [...thread, ...files]);
}

/**
 * Makes the console's scripts and style sheet, in `js/console/`.
 * @param {import("./layout.js").Layout} layout
 */
export async function bundleConsole(layout) {
  const files = await compile("console", layout, {
    entryPoints: ["./console/app.ts", "./console/sign-in.ts", "./console/styles/style.css"],
    entryNames: "console/[name]",
    platform: "browser",
    target: ["chrome111", "firefox119", "safari16.4"],
    minify: true,
  });
  await install("console", layout, files);
}

/**
 * Makes one script and `js/worker.cjs`, which runs it. Node 20 can keep the bytecode of a script, but not of a module.
 * @param {import("./layout.js").Layout} layout
 */
export async function bundleWorker(layout) {
  const [script] = await compile("worker", layout, {
    entryPoints: ["./worker/main.ts"],
    entryNames: "worker/[name]-[hash]",
    format: "cjs",
    supported: { "dynamic-import": false },
    define: { "import.meta.url": "scriptUrl" },
    banner: { js: '(function (require, scriptUrl) { "use strict";' },
    footer: { js: "})" },
  });
  const contents = `import { runWithCodeCache } from "./setup/code-cache.js";
    runWithCodeCache(__dirname + "/worker/${basename(script.path)}");`;
  const [entry] = await compile("worker", layout, {
    stdin: { contents, resolveDir: layout.root },
    entryNames: "worker",
    outExtension: { ".js": ".cjs" },
    format: "cjs",
  });
  await install("worker", layout, [script, entry]);
}
