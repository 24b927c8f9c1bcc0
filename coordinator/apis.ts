import type { Logger } from "pino";
import { accessWarnings } from "./access.ts";
import { openBatches, type QueueOptions } from "./batches/open.ts";
import type { ServedModel } from "./generation/served-model.ts";
import { type GrpcOptions, serveGrpc } from "./grpc/server.ts";
import { serveHttp } from "./http/server.ts";

export interface RunningApis {
  httpAddress: string;
  grpcAddress: string;
  close(): Promise<void>;
}

/** How long clients get to read the end of their replies before their connections are cut. */
const closeGraceMs = 500;

/** Opens both listeners, or neither. */
export async function serveApis(
  model: ServedModel,
  options: GrpcOptions & QueueOptions,
  logger: Logger,
): Promise<RunningApis> {
  for (const warning of accessWarnings(options)) logger.warn(warning);
  await openBatches(model, options, logger);
  const grpc = await serveGrpc(model, options, logger).catch(async (error) => {
    await model.batches?.close();
    throw error;
  });
  try {
    const http = await serveHttp(model, options, logger);
    const close = async () => {
      await Promise.all([http.close(closeGraceMs), grpc.close(closeGraceMs)]);
      await model.batches?.close();
    };
    return { httpAddress: http.address, grpcAddress: grpc.address, close };
  } catch (error) {
    await grpc.close(0);
    await model.batches?.close();
    throw error;
  }
}
