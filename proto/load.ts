import { join } from "node:path";
import { loadSync, type PackageDefinition } from "@grpc/proto-loader";

/** Reads a contract so that its messages have the shapes of the types in `generated/`. */
export function loadContract(packageRoot: string, file: string): PackageDefinition {
  return loadSync(file, { includeDirs: [join(packageRoot, "proto")], longs: String, enums: String, defaults: true });
}
