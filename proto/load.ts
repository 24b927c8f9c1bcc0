import { join } from "node:path";
import { loadSync, type PackageDefinition } from "@grpc/proto-loader";
import { MESSAGE_SHAPES } from "./shapes.ts";

const contracts = new Map<string, PackageDefinition>();

/** Reads a contract once, so that the servers of a process share its compiled codecs. */
export function loadContract(packageRoot: string, file: string): PackageDefinition {
  const path = join(packageRoot, "proto", file);
  const contract =
    contracts.get(path) ?? loadSync(file, { includeDirs: [join(packageRoot, "proto")], ...MESSAGE_SHAPES });
  contracts.set(path, contract);
  return contract;
}
