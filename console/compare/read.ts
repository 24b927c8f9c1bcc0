import type { Policy } from "../api.ts";
import { html } from "../dom.ts";
import { percent } from "../format.ts";
import type { Usage } from "../generate.ts";
import { bar, figure } from "../widgets.ts";

/** Takes the place of the marks, for a prefill or decode policy. */
export function readPanel({ name, slot }: Policy, { kv }: Usage): HTMLElement {
  const [share, reader] =
    slot === "prefill" ? [kv.prefill_read_fraction, "The prompt"] : [kv.decode_read_fraction, "The reply"];
  const remark =
    share < 1
      ? "What it skips changes from token to token, and stays in the cache for the next."
      : "It skipped nothing here. Try a longer prompt, or tighter parameters.";
  return html(
    "section",
    { class: "card stack" },
    html("h2", {}, `${name} evicts nothing`),
    html("p", { class: "hint" }, `Every head keeps every word, and the policy chooses which to read. ${remark}`),
    html("dl", {}, figure(`${reader} read, of the entries that dense attention reads`, percent(share), bar(share))),
  );
}
