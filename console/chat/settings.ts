import { type Server, SLOTS } from "../api.ts";
import { html } from "../dom.ts";
import { policyPicker } from "../policy-picker.ts";
import { field } from "../widgets.ts";

/** Labels, by request field. The server checks the values, and its message names the range. */
const NUMBERS = {
  temperature: "Temperature",
  top_p: "Top p",
  top_k: "Top k",
  repetition_penalty: "Repetition penalty",
  max_tokens: "Max tokens",
  seed: "Seed",
};

export function chatSettings({ policies, defaults }: Server) {
  const system = html("textarea", { rows: 2, placeholder: "The model's own" });
  const numbers = Object.entries(NUMBERS).map(([name, label]) => {
    const input = html("input", { type: "number", step: "any", placeholder: "Default" });
    return { name, input, element: field(label, input) };
  });
  const pickers = SLOTS.map((slot) => {
    const ofSlot = policies.filter((policy) => policy.slot === slot);
    return { slot, ...policyPicker(slot[0].toUpperCase() + slot.slice(1), ofSlot, defaults[slot], true) };
  });
  const element = html(
    "aside",
    { class: "card stack", "aria-label": "Settings" },
    html("h2", {}, "Sampling"),
    field("System prompt", system),
    html("div", { class: "pair" }, ...numbers.map(({ element }) => element)),
    html("h2", {}, "Policies"),
    ...pickers.map(({ element }) => element),
  );

  return {
    element,
    /** Points at a field that holds no number, which would otherwise count as empty. */
    areValid: () => numbers.every(({ input }) => input.reportValidity()),
    opening: () => (system.value.trim() ? [{ role: "system", content: system.value }] : []),
    fields: () => ({
      ...Object.fromEntries(numbers.flatMap(({ name, input }) => (input.value ? [[name, input.valueAsNumber]] : []))),
      policies: Object.fromEntries(pickers.map(({ slot, read }) => [slot, read().spec])),
    }),
  };
}
