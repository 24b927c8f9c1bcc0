import type { RetentionName } from "../../common/policies/retention/registry.ts";
import type { RetentionPolicy } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { PageDirectoryWriter } from "../kv/page-directory.ts";
import type { SequenceCache } from "../kv/sequence-cache.ts";
import type { LoadContext } from "../models/context.ts";
import { retentionPolicies } from "./registry.ts";
import { RecordingBuffers } from "./shared/recording.ts";
import type { Retainer } from "./shared/retainer.ts";
import { type PolicyTools, SequencePolicy } from "./shared/sequence-policy.ts";
import { unitsByLayer } from "./shared/units.ts";
import { Workbench } from "./shared/workbench.ts";

/** A rank's policies. Each is loaded when a sequence first asks for it. */
export class Policies {
  private readonly tools: PolicyTools;
  private readonly loaded = new Map<string, (settings: never) => Retainer>();

  constructor(context: LoadContext, directory: PageDirectoryWriter) {
    const { device } = context;
    const [bench, buffers] = [new Workbench(device, directory), new RecordingBuffers(device)];
    this.tools = { context, layers: unitsByLayer(context), bench, buffers };
  }

  open({ name, settings, artifact, reportKept }: RetentionPolicy, cache: SequenceCache): SequencePolicy {
    const retainerFor =
      this.loaded.get(name) ??
      retentionPolicies[name as RetentionName](this.tools.context, JSON.parse(artifact || "null") as never);
    this.loaded.set(name, retainerFor);
    return this.attach(retainerFor(JSON.parse(settings) as never), cache, reportKept);
  }

  attach(retainer: Retainer, cache: SequenceCache, reportKept = false): SequencePolicy {
    return new SequencePolicy(this.tools, retainer, cache, reportKept);
  }
}
