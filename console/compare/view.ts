import type { Server } from "../api.ts";
import { html, show } from "../dom.ts";
import { policyPicker } from "../policy-picker.ts";
import { field, problem, runOnSubmit } from "../widgets.ts";
import { keptPanel } from "./kept.ts";
import { readPanel } from "./read.ts";
import { SAMPLE_PROMPT } from "./sample.ts";
import { side } from "./side.ts";

const DENSE = { prefill: "dense", decode: "dense", retention: "dense" };

/** With a salt of its own, neither side is sped up by what the other left in the prefix cache. */
const freshSalt = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

export function compareView({ policies, canChat }: Server): HTMLElement {
  const prompt = html("textarea", { required: true, dir: "auto" }, SAMPLE_PROMPT);
  const picker = policyPicker("Policy", policies, "snapkv", false);
  const maxTokens = html("input", { type: "number", min: 1, value: 48, required: true });
  const asChat = html("input", { type: "checkbox", checked: canChat, disabled: !canChat });
  const button = html("button", { class: "primary" }, "Compare");
  const status = html("p", { class: "hint", role: "status" });
  const form = html(
    "form",
    { class: "card stack", "aria-label": "Comparison" },
    field("Prompt", prompt),
    picker.element,
    field("Max tokens", maxTokens),
    html("label", { class: "check" }, asChat, canChat ? "Send as a chat message" : "This model has no chat template"),
    button,
    status,
  );
  const welcome = html(
    "section",
    { class: "card empty" },
    html("h2", {}, "See what a policy does to the cache"),
    html(
      "p",
      {},
      "Your prompt runs twice, greedily: under the policy, and with the whole cache. You get both replies, their costs, and the words that each layer and head kept.",
    ),
  );
  const results = html("div", { class: "stack" }, welcome);

  async function compare(signal: AbortSignal): Promise<void> {
    const { policy, spec } = picker.read();
    if (!policy) return show(results, problem(`This server can run no policy: ${policies[0].reason}.`));
    const input = asChat.checked ? { messages: [{ role: "user", content: prompt.value }] } : { prompt: prompt.value };
    const shared = { ...input, temperature: 0, max_tokens: maxTokens.valueAsNumber };
    const [dense, chosen] = [side("dense", "dense"), side(spec, "policy")];
    const sides = html("div", { class: "sides" }, dense.element, chosen.element);
    show(results, sides);
    show(status, "Running…");
    sides.scrollIntoView({ block: "nearest" });

    // One at a time, so that neither slows the other. The policy goes first, since its parameters may be refused.
    const own = { policies: { ...DENSE, [policy.slot]: spec }, return_kept_tokens: policy.slot === "retention" };
    const outcome = await chosen.run({ ...shared, ...own, cache_salt: freshSalt() }, signal);
    if (outcome) results.append(outcome.kept ? keptPanel(outcome.kept, policy) : readPanel(policy, outcome.usage));
    else dense.skip();
    const finished = outcome && (await dense.run({ ...shared, policies: DENSE, cache_salt: freshSalt() }, signal));
    const verdict = dense.reply.textContent === chosen.reply.textContent ? "are the same" : "differ";
    show(status, finished ? `Done. The replies ${verdict}.` : "Not finished.");
  }

  runOnSubmit(form, button, compare);
  return html("div", { class: "compare" }, form, results);
}
