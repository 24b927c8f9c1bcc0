import type { Policy, SequenceToOpen } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { TokenRequest } from "../engine/engine.ts";

/** Words a request's policies for one group of ranks, which gets each artifact once. */
export class PolicyMessages {
  private readonly artifactsSent = new Set<string>();

  of({ prefill, decode, retention }: TokenRequest): Pick<SequenceToOpen, "prefill" | "decode" | "retention"> {
    return {
      ...(prefill && { prefill: this.message(prefill.name, prefill.reading) }),
      ...(decode && { decode: this.message(decode.name, decode.reading) }),
      ...(retention && { retention: this.message(retention.name, retention.schedule, retention.reportKept) }),
    };
  }

  private message(
    name: string,
    { settings, artifact }: { settings: unknown; artifact?: unknown },
    reportKept = false,
  ): Policy {
    const sends = artifact !== undefined && !this.artifactsSent.has(name);
    if (sends) this.artifactsSent.add(name);
    return { name, settings: JSON.stringify(settings), artifact: sends ? JSON.stringify(artifact) : "", reportKept };
  }
}
