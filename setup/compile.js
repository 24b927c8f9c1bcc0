// `npm run compile`
import { installDependencies } from "./dependencies.js";
import { glooTargets } from "./gloo.js";
import { build, layout } from "./launch.js";
import { allTargets } from "./targets.js";

await installDependencies(layout.root);
await build([...allTargets, ...glooTargets()]);
