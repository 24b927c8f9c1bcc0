// Runs a Dockerfile's steps on this machine, which stands in for the base image.
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, readFileSync, renameSync } from "node:fs";
import { join, relative, resolve } from "node:path";

/** The folders that the images write to. Steps find them under a scratch root. */
const IMAGE_PATHS = /(?<=^|[\s=])\/(opt|data|usr\/local\/bin)\b/g;

/** @param {string} file */
const linesOf = (file) =>
  readFileSync(file, "utf8")
    .replaceAll("\\\n", "")
    .split("\n")
    .filter((line) => line && !line.startsWith("#"));

/**
 * Knows only `*` and plain paths. The last rule that matches decides.
 * @param {string} context
 * @returns {(path: string) => boolean}
 */
function contextFilter(context) {
  const rules = linesOf(join(context, ".dockerignore"));
  return (path) => {
    const matches = (/** @type {string} */ name) =>
      name === "*" || `${relative(context, path)}/`.startsWith(`${name}/`);
    return path === context || (rules.findLast((rule) => matches(rule.replace(/^!/, "")))?.startsWith("!") ?? true);
  };
}

/**
 * Installing would change this machine, so apt only works out what it would install.
 * @param {string} command
 */
function simulateApt(command) {
  const [, packages] = /apt-get install ([^&]+)/.exec(command) ?? [];
  return packages && `apt-get install --simulate ${packages} >/dev/null`;
}

/**
 * @param {string} dockerfile
 * @param {string} context
 * @param {string} root Holds the last stage's files. Earlier stages are left beside it.
 */
export function buildImage(dockerfile, context, root) {
  const emptyStage = () => ({
    name: "",
    workdir: root,
    env: /** @type {Record<string, string>} */ ({}),
    user: "0:0",
    entrypoint: /** @type {string[]} */ ([]),
  });
  let stage = emptyStage();
  for (const line of linesOf(dockerfile)) {
    console.error(`> ${line}`);
    const [instruction, ...words] = line.replace(IMAGE_PATHS, `${root}$&`).split(/\s+/);
    const text = words.join(" ");
    if (instruction === "FROM") {
      if (stage.name) renameSync(root, `${root}-${stage.name}`);
      mkdirSync(join(root, "usr/local/bin"), { recursive: true });
      stage = { ...emptyStage(), name: words[2] };
    } else if (instruction === "WORKDIR") {
      mkdirSync(text, { recursive: true });
      stage.workdir = text;
    } else if (instruction === "COPY" && words[0].startsWith("--from=")) {
      const source = words[1].replace(root, `${root}-${words[0].split("=")[1]}`);
      cpSync(source, words[2], { recursive: true, verbatimSymlinks: true });
    } else if (instruction === "COPY") {
      const filter = contextFilter(context);
      cpSync(resolve(context, words[0]), resolve(stage.workdir, words[1]), { recursive: true, filter });
    } else if (instruction === "RUN") {
      const options = { cwd: stage.workdir, env: { ...process.env, ...stage.env } };
      execFileSync("sh", ["-c", simulateApt(text) ?? text], { ...options, stdio: "inherit" });
    } else if (instruction === "ENV")
      Object.assign(stage.env, Object.fromEntries(words.map((pair) => pair.split("="))));
    else if (instruction === "USER") stage.user = text;
    else if (instruction === "ENTRYPOINT") stage.entrypoint = JSON.parse(text);
    else if (!["ARG", "EXPOSE", "CMD"].includes(instruction)) throw new Error(`cannot run ${instruction}`);
  }
  return stage;
}
