// `npm run compile`, or `npm run compile -- --cuda` for the CUDA module too.
import { fetchToolkit, installedToolkit } from "./cuda-toolkit.js";
import { installDependencies } from "./dependencies.js";
import { glooTargets } from "./gloo.js";
import { build, layout } from "./launch.js";
import { allTargets, cudaTarget } from "./targets.js";

const withCuda = process.argv.includes("--cuda");

await installDependencies(layout.root);
// The toolkit downloads while the rest compiles. If that fails, the CUDA build tries again and says why.
const fetching = withCuda && !installedToolkit() && fetchToolkit().catch(() => {});
await build([...allTargets, ...glooTargets()]);
await fetching;
if (withCuda) await build([cudaTarget]);
