// What `import ... from "headshard"` gives. It is plain JavaScript, so that it runs with nothing built.
export { HeadshardClient } from "./client.js";
export * from "./errors.js";
