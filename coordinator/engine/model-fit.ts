import type { Logger } from "pino";
import { UserError } from "../../common/errors.ts";
import { blockSizeFor } from "../../common/model/architectures/block-size.ts";
import { irreversibleArchitectureOf, statefulArchitectureOf } from "../../common/model/architectures/state.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import type { EngineOptions } from "./engine.ts";

/** Changes the settings that only affect speed to ones that the model can work with. */
export function fitToModel(config: ModelConfig, options: EngineOptions, logger: Logger): EngineOptions {
  const irreversible = irreversibleArchitectureOf(config);
  if (irreversible && options.speculativeConfig) {
    throw new UserError(
      `--speculative-config cannot be used with ${irreversible}, whose state cannot take back a wrong guess`,
    );
  }
  const stateful = statefulArchitectureOf(config);
  if (stateful && options.enablePrefixCaching)
    logger.info(`the prefix cache is off, since ${stateful} keeps state outside its pages`);
  const blockSize = blockSizeFor(config, options.blockSize);
  if (blockSize !== options.blockSize)
    logger.info(`--block-size is ${blockSize}, to suit the model's compressed and selected blocks`);
  return { ...options, blockSize, enablePrefixCaching: options.enablePrefixCaching && !stateful };
}
