import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { compileFunction } from "node:vm";
import type * as XGrammar from "@mlc-ai/web-xgrammar";

/** The package is CommonJS but is marked as a module, so neither `import` nor `require` loads it. */
export function loadXGrammar(packageRoot: string): typeof XGrammar {
  const require = createRequire(join(packageRoot, "package.json"));
  const filename = require.resolve("@mlc-ai/web-xgrammar");
  const exports = {};
  const parameters = ["exports", "module", "require", "__filename", "console"];
  // Its messages may quote a client's schema, which must stay out of the log.
  const silent = { log() {}, warn() {}, error() {} };
  // A compiled function has no `import`.
  const source = readFileSync(filename, "utf8").replace(/await import\((["']module["'])\)/, "require($1)");
  compileFunction(source, parameters, { filename })(exports, { exports }, require, filename, silent);
  return exports as typeof XGrammar;
}
