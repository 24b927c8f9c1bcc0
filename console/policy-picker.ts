import type { Policy, Slot } from "./api.ts";
import { html, show } from "./dom.ts";
import { field, freshId } from "./widgets.ts";

const GROUPS: Record<Slot, string> = {
  retention: "Retention: evicts entries",
  decode: "Decode: reads less for each new token",
  prefill: "Prefill: reads less of a long prompt",
};

export interface PolicyPicker {
  element: HTMLElement;
  /** The chosen policy, which dense is not, and how a request spells it. */
  read(): { policy?: Policy; spec: string };
}

/** `initial` is spelt as in a request. With `offersDense`, the policies must be of one slot. */
export function policyPicker(label: string, policies: Policy[], initial: string, offersDense: boolean): PolicyPicker {
  const [initialName, initialParameters = ""] = initial.split(/:(.*)/s).map((part) => part.trim());
  const optionsOf = (slot: string) =>
    policies.flatMap(({ name, available, ...policy }, value) => {
      if (policy.slot !== slot) return [];
      const attributes = {
        value,
        disabled: !available,
        title: policy.reason,
        selected: available && name === initialName,
      };
      return html("option", attributes, available ? name : `${name} (cannot run here)`);
    });
  const options = offersDense
    ? [html("option", { value: -1 }, "dense"), ...optionsOf(policies[0].slot)]
    : Object.entries(GROUPS).map(([slot, label]) => html("optgroup", { label }, ...optionsOf(slot)));

  const hint = html("p", { class: "hint", id: freshId() });
  const select = html("select", { "aria-describedby": hint.id }, ...options);
  const parameters = html("input", { value: initialParameters, spellcheck: "false", autocapitalize: "off" });
  const parametersField = field(`${label} parameters`, parameters);
  const chosen = (): Policy | undefined => policies[Number.parseInt(select.value, 10)];

  function describe(): void {
    const policy = chosen();
    parametersField.hidden = hint.hidden = !policy;
    parameters.placeholder = policy?.parameters.includes("budget") ? "budget=0.25" : "key=value,key=value";
    show(hint, policy && `${policy.summary} Takes ${policy.parameters.join(", ")}.`);
  }
  select.addEventListener("change", () => {
    parameters.value = "";
    describe();
  });
  describe();

  return {
    element: html("div", { class: "picker" }, field(label, select), parametersField, hint),
    read() {
      const [policy, given] = [chosen(), parameters.value.trim()];
      if (!policy) return { spec: "dense" };
      return { policy, spec: given ? `${policy.name}:${given}` : policy.name };
    },
  };
}
