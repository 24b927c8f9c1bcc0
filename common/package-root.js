// Plain JavaScript, since the exported client imports it and runs unbuilt.
import { fileURLToPath } from "node:url";

/** A bundle cannot tell this from its own path, so the launcher sets the variable. */
export const packageRoot = process.env.HEADSHARD_PACKAGE_ROOT ?? fileURLToPath(new URL("..", import.meta.url));
