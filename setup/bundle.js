import { mkdir, readdir, readFile, rename, rm, stat, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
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
 * Bundles `<name>/main.ts` to `js/<name>.js`, with a chunk for each part that loads lazily.
 * @param {string} name
 * @param {import("./layout.js").Layout} layout
 */
export async function bundle(name, { root, build }) {
  const outdir = join(build, "js");
  const { outputFiles } = await esbuild
    .build({
      absWorkingDir: root,
      entryPoints: { [name]: `./${name}/main.ts` },
      outdir,
      chunkNames: `${name}/[name]-[hash]`,
      bundle: true,
      splitting: true,
      format: "esm",
      platform: "node",
      target: "node20",
      // The result must not depend on a tsconfig.json, which an installed package lacks.
      tsconfigRaw: {},
      banner: { js: REQUIRE_SHIM },
      plugins: [keepDirname, leaveNativePackages],
      logLevel: "warning",
      write: false,
    })
    .catch(() => {
      throw new SetupError(`could not build the ${name}: see the errors above`);
    })
    // Its helper process would otherwise live as long as the server.
    .finally(esbuild.stop);
  const entry = join(outdir, `${name}.js`);
  await mkdir(outdir, { recursive: true });
  await writeFile(join(outdir, "package.json"), '{ "type": "module" }\n', { flag: "wx" }).catch(() => {});
  // The entry goes last, so that a process which starts meanwhile finds every chunk.
  await Promise.all(outputFiles.filter(({ path }) => path !== entry).map(writeAtomically));
  await Promise.all(outputFiles.filter(({ path }) => path === entry).map(writeAtomically));
  await removeOldChunks(join(outdir, name));
}
