// `npm run compile`, or `npm run compile -- --cuda` for the CUDA module too.
import { installDependencies } from "./dependencies.js";
import { glooTargets } from "./gloo.js";
import { build, layout } from "./launch.js";
import { allTargets, cudaTarget } from "./targets.js";

await installDependencies(layout.root);
await build([...allTargets, ...glooTargets(), ...(process.argv.includes("--cuda") ? [cudaTarget] : [])]);
