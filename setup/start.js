// `npm start`
import { installDependencies } from "./dependencies.js";
import { launch, layout } from "./launch.js";

await installDependencies(layout.root);
await launch(["quickstart", ...process.argv.slice(2)]);
