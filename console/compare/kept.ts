import type { Policy } from "../api.ts";
import { html, show } from "../dom.ts";
import { counted, percent, span } from "../format.ts";
import type { KeptByHeads, KeptTokens } from "../generate.ts";
import { field } from "../widgets.ts";
import { keptMap } from "./kept-map.ts";

/** For each token, the share of these heads that kept it. */
function sharesKept(length: number, heads: KeptByHeads[]): number[] {
  const counts = new Array<number>(length).fill(0);
  for (const [start, end] of heads.flatMap(({ ranges }) => ranges)) for (let at = start; at < end; at++) counts[at]++;
  return counts.map((count) => count / heads.length);
}

function marked(tokens: string[], shares: number[]): DocumentFragment {
  const runs = new DocumentFragment();
  for (let start = 0, end = 0; start < tokens.length; start = end) {
    const share = shares[start];
    while (shares[end] === share) end++;
    const title = share > 0 && share < 1 ? `Kept by ${percent(share)} of these heads` : undefined;
    const run = html(share > 0 ? "mark" : "del", { title }, tokens.slice(start, end).join(""));
    run.style.setProperty("--share", String(share));
    runs.append(run);
  }
  return runs;
}

function choice(values: string[]): HTMLSelectElement {
  const options = [...new Set(values)].map((value) => html("option", {}, value));
  return html("select", {}, html("option", { value: "" }, "All"), ...options);
}

function remarkOn({ tokens, heads }: KeptTokens, { name }: Policy): string {
  if (sharesKept(tokens.length, heads).every((share) => share === 1)) {
    return `${name} evicted nothing from a prompt this short. Try a longer one, or a smaller budget.`;
  }
  if (name === "chelsea") return "chelsea merges entries. A mark stands for its own token and those merged into it.";
  return "Marked words stayed in the cache. The deeper the mark, the more of the chosen heads kept them.";
}

/** The prompt, marked with what a retention policy kept in the chosen layers and heads. */
export function keptPanel(kept: KeptTokens, policy: Policy): HTMLElement {
  const { tokens, heads } = kept;
  const layer = choice(heads.map((one) => String(one.layer)));
  const head = choice(heads.map((one) => span(one.cache_heads)));
  const tally = html("p", { class: "tally", role: "status" });
  const text = html("div", {
    class: "text marked",
    dir: "auto",
    tabindex: 0,
    role: "region",
    "aria-label": "Marked prompt",
  });
  const map = keptMap(kept, (picked) => {
    [layer.value, head.value] = [String(picked.layer), span(picked.cache_heads)];
    update();
  });

  function update(): void {
    const chosen = heads.filter(
      (one) => ["", String(one.layer)].includes(layer.value) && ["", span(one.cache_heads)].includes(head.value),
    );
    const shares = sharesKept(tokens.length, chosen);
    const mean = shares.reduce((sum, share) => sum + share, 0);
    const of = `${Math.round(mean)} of ${counted(tokens.length, "token")} kept (${percent(mean / tokens.length)})`;
    show(tally, chosen.length > 1 ? `${of}, on average` : of);
    show(text, marked(tokens, shares));
    map.highlight(chosen);
  }
  for (const select of [layer, head]) select.addEventListener("change", update);
  update();

  const controls = html("div", { class: "pair" }, field("Layer", layer), field("Cache head", head));
  return html(
    "section",
    { class: "card stack" },
    html(
      "div",
      { class: "row" },
      html("h2", {}, "What each head kept"),
      html("p", { class: "hint" }, remarkOn(kept, policy)),
    ),
    html("div", { class: "kept" }, html("div", { class: "stack" }, controls, map.element, tally), text),
  );
}
