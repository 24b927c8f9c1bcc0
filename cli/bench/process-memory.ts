import { readFile } from "node:fs/promises";

/** Null where there is no /proc. */
export async function residentBytes(pid: number, when: "now" | "peak"): Promise<number | null> {
  const status = await readFile(`/proc/${pid}/status`, "utf8").catch(() => "");
  const kibibytes = (when === "now" ? /^VmRSS:\s*(\d+) kB/m : /^VmHWM:\s*(\d+) kB/m).exec(status)?.[1];
  return kibibytes ? Number(kibibytes) * 1024 : null;
}
