import { html, show } from "../dom.ts";
import { bytes, duration, percent, whole } from "../format.ts";
import { generate, type Outcome } from "../generate.ts";
import { bar, figure, problem } from "../widgets.ts";

function figuresOf({ usage: { kv }, firstTokenMs, totalMs, tokensPerSecond }: Outcome): HTMLElement[] {
  return [
    figure("KV held", bytes(kv.held_bytes), bar(kv.held_bytes / kv.dense_bytes)),
    figure("Prefill read", percent(kv.prefill_read_fraction), bar(kv.prefill_read_fraction)),
    figure("Decode read", percent(kv.decode_read_fraction), bar(kv.decode_read_fraction)),
    figure("First token", duration(firstTokenMs)),
    figure("Tokens/s", tokensPerSecond ? whole(tokensPerSecond) : "–"),
    figure("Whole reply", duration(totalMs)),
  ];
}

/** Half of a comparison: one reply, and what it cost. */
export function side(title: string, kind: "dense" | "policy") {
  const badge = html("span", { class: "pill" }, "Waiting");
  const reply = html("p", { class: "text reply", dir: "auto" });
  const figures = html("dl", { class: "figures" });
  const heading = html("div", { class: "row" }, html("h2", {}, title), badge);
  const element = html("section", { class: `card stack side ${kind}`, "aria-label": title }, heading, reply, figures);

  /** Gives nothing if the request fails or is stopped. */
  async function run(request: object, signal: AbortSignal): Promise<Outcome | undefined> {
    show(badge, "Running");
    try {
      const outcome = await generate(request, signal, (text, reasoning) => reply.append(reasoning, text));
      const { held_bytes, dense_bytes } = outcome.usage.kv;
      const saves = held_bytes < dense_bytes;
      badge.classList.toggle("ready", saves);
      show(badge, saves ? `${percent(1 - held_bytes / dense_bytes)} less KV` : "Whole cache");
      show(figures, ...figuresOf(outcome));
      return outcome;
    } catch (error) {
      show(badge, signal.aborted ? "Stopped" : "Failed");
      if (!signal.aborted) figures.replaceWith(problem(error));
      return undefined;
    }
  }
  return { element, run, reply, skip: () => show(badge, "Not run") };
}
