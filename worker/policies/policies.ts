import type { ReadingName } from "../../common/policies/reading/registry.ts";
import type { RetentionName } from "../../common/policies/retention/registry.ts";
import type { Policy, SequenceToOpen } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { PageDirectoryWriter } from "../kv/page-directory.ts";
import type { SequenceCache } from "../kv/sequence-cache.ts";
import type { LoadContext } from "../models/context.ts";
import { readingPolicies, retentionPolicies } from "./registry.ts";
import type { Retainer } from "./shared/retainer.ts";
import type { PolicyTools, Selector, Span } from "./shared/selector.ts";
import { SequencePolicy } from "./shared/sequence-policy.ts";
import { unitsByLayer } from "./shared/units.ts";
import { Workbench } from "./shared/workbench.ts";

/** A rank's policies. Each is loaded when a sequence first asks for it. */
export class Policies {
  readonly tools: PolicyTools;
  private readonly artifacts = new Map<string, never>();
  private readonly retainers = new Map<string, (settings: never) => Retainer>();
  private readonly selectors = new Map<string, (settings: never, span: Span, artifact: never) => Selector>();

  constructor(context: LoadContext, directory: PageDirectoryWriter) {
    this.tools = { context, layers: unitsByLayer(context), bench: new Workbench(context.device, directory) };
  }

  open(
    { retention, prefill, decode, decodeFrom, finalLength }: SequenceToOpen,
    cache: SequenceCache,
  ): SequencePolicy | undefined {
    const policies = [retention, prefill, decode].flatMap((policy) => policy ?? []);
    if (policies.length === 0) return undefined;
    for (const { name, artifact } of policies) if (artifact) this.artifacts.set(name, JSON.parse(artifact) as never);
    const span = { decodeFrom, finalLength };
    const chosen = {
      retainer: retention ? this.retainerFor(retention) : undefined,
      reportsKept: retention?.reportKept,
      prefill: prefill ? this.selectorFor(prefill, span) : undefined,
      decode: decode ? this.selectorFor(decode, span) : undefined,
      decodeFrom,
    };
    return new SequencePolicy(this.tools, chosen, cache);
  }

  private retainerFor({ name, settings }: Policy): Retainer {
    const make =
      this.retainers.get(name) ??
      retentionPolicies[name as RetentionName](this.tools.context, this.artifacts.get(name) as never);
    this.retainers.set(name, make);
    return make(JSON.parse(settings) as never);
  }

  private selectorFor({ name, settings }: Policy, span: Span): Selector {
    const make = this.selectors.get(name) ?? readingPolicies[name as ReadingName](this.tools);
    this.selectors.set(name, make);
    return make(JSON.parse(settings) as never, span, this.artifacts.get(name) as never);
  }
}
