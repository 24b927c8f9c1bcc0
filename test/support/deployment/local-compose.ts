// Runs the services of a Compose file that are in no profile, as local processes.
import { readFileSync } from "node:fs";
import { parse } from "yaml";
import { scratchFolder } from "../scratch-folder.ts";
import type { Manifest } from "./helm.ts";
import { addressOf, ENTRYPOINT, localContainers } from "./local-containers.ts";

function interpolate(text: string, variables: Record<string, string>): string {
  return text.replace(/\$\{(\w+):([-?])([^}]*)\}/g, (_, name, kind, fallback) => {
    if (!variables[name] && kind === "?") throw new Error(`${name}: ${fallback}`);
    return variables[name] || fallback;
  });
}

const wordsOf = (command: string | string[]) =>
  Array.isArray(command) ? command : command.split(" ").map((word) => word.replaceAll('"', ""));

interface Setting {
  variables: Record<string, string>;
  /** The folders of the named volumes that exist already. */
  volumes: Record<string, string>;
  /** Every port that a service listens on. */
  ports: number[];
}

export async function composeUp(file: string, { variables, volumes, ports }: Setting) {
  const all = Object.entries<Manifest>(parse(readFileSync(file, "utf8"), { merge: true }).services);
  const services = all.filter(([, service]) => !service.profiles);
  const hosts = Object.fromEntries(services.map(([name], index) => [name, [addressOf(index)]]));
  const { localPort, localise, start } = await localContainers(ports, hosts);

  function up(name: string, service: Manifest) {
    const [address] = hosts[name];
    const mounts = (service.volumes ?? [])
      .map((volume: string) => volume.split(":"))
      .map(([volume, path]: string[]) => [path, volumes[volume] ?? scratchFolder()]);
    const place = { address, mounts: Object.fromEntries(mounts) };
    const evaluate = (text: unknown) => localise(interpolate(`${text}`, variables), place);
    const env = Object.fromEntries(
      Object.entries(service.environment ?? {}).map(([key, text]) => [key, evaluate(text)]),
    );
    start([...(service.build ? ENTRYPOINT : []), ...wordsOf(service.command)].map(evaluate), env);
    return {
      address: (port: number) => `${address}:${localPort(port)}`,
      isHealthy: async () => (await start(service.healthcheck.test.slice(1).map(evaluate), env).ended).code === 0,
    };
  }

  return Object.fromEntries(services.map(([name, service]) => [name, up(name, service)]));
}
