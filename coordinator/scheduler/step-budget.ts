import { cacheGroups } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";

/** Roughly, the depth at which a token's attention takes as many multiplications as its weights. */
export function evenDepthOf(config: ModelConfig): number {
  const innerWidths = config.layers.map(({ mlp }) =>
    mlp.kind === "dense" ? mlp.size : mlp.routing.chosen * mlp.expertSize + mlp.sharedSize,
  );
  const weights = innerWidths.reduce((sum, inner) => sum + 3 * (inner + config.hiddenSize), 0);
  const fullLayers = cacheGroups(config).find(({ window }) => window === undefined)?.layers.length ?? 0;
  return weights / (2 * fullLayers);
}

/**
 * The rows that one step has left. While streams wait on it, a prompt's rows count for more the deeper they lie, so that
 * no step takes much longer than a full one of short prompts.
 */
export class StepBudget {
  /** A long prompt has had a chunk that does not end it, so only short ones may start. */
  hasLongPrompt = false;
  rows = 0;
  private spent = 0;

  constructor(
    private readonly size: number,
    private readonly evenDepth = Number.POSITIVE_INFINITY,
  ) {}

  get left(): number {
    return this.size - this.spent;
  }

  /** However little they would count for, more than this do not fit the ranks. */
  get room(): number {
    return this.size - this.rows;
  }

  /** What a sequence at this depth may take, if `kept` stays for others. */
  rowsAt(depth: number, kept: number): number {
    return Math.max(1, Math.floor((this.left - kept) / this.weightAt(depth)));
  }

  /** As far as there is room, a row stays for each of the `later` sequences. */
  spend(depth: number, rows: number, later: number): void {
    const cost = 1 + Math.floor((rows - 1) * this.weightAt(depth));
    this.rows += rows;
    this.spent = Math.max(this.rows, Math.min(this.spent + cost, this.size - later));
  }

  private weightAt(depth: number): number {
    return 1 + depth / this.evenDepth;
  }
}
