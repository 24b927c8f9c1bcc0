import { html } from "../dom.ts";
import { bytes, counted, span, whole } from "../format.ts";
import { bar, figure } from "../widgets.ts";
import type { Rank, Replica } from "./watch.ts";

/** A cell for each of the model's heads, filled where this rank holds it. */
function headRow(name: string, kind: "query_heads" | "cache_heads", rank: Rank, group: Rank[]): HTMLElement {
  const length = 1 + Math.max(...group.flatMap((one) => one[kind]));
  const cells = Array.from({ length }, (_, head) => html("i", { class: rank[kind].includes(head) && "held" }));
  return figure(name, `#${span(rank[kind])}`, html("span", { class: "heads", "aria-hidden": "true" }, ...cells));
}

function rankCard(rank: Rank, group: Rank[]): HTMLElement {
  const { kv_bytes: kv, pages } = rank;
  // The cold tiers' sizes are not reported, so their bars show a share of all that the rank holds.
  const coldTier = (name: string, used: number) =>
    figure(name, bytes(used), bar(used / (kv.device + kv.host + kv.redis)));
  const place = `${rank.device_name || rank.device} · ${rank.host} · pid ${rank.pid}`;
  return html(
    "li",
    { class: "rank stack" },
    html("div", { class: "row" }, html("h3", {}, `Rank ${rank.rank}`), html("p", { class: "hint" }, place)),
    html(
      "dl",
      { class: "lines" },
      headRow("Query heads", "query_heads", rank, group),
      headRow("Cache heads", "cache_heads", rank, group),
      figure("KV on device", `${bytes(kv.device)} of ${bytes(rank.pool_bytes)}`, bar(kv.device / rank.pool_bytes)),
      coldTier("KV in host memory", kv.host),
      coldTier("KV in Redis", kv.redis),
      figure("Pages", `${whole(pages.held)} held · ${whole(pages.cached)} cached · ${whole(pages.free)} free`),
      figure("Weights", bytes(rank.weight_bytes)),
    ),
  );
}

export function replicaCard({ name, state, reason, running, waiting, failures, ranks }: Replica): HTMLElement {
  const load = `${whole(running)} running · ${whole(waiting)} waiting · ${counted(failures, "failure")}`;
  const title = html("h2", {}, `Replica ${name} `, html("span", { class: `pill ${state}` }, state));
  return html(
    "section",
    { class: "card stack" },
    html("div", { class: "row" }, title, html("p", { class: "hint" }, load)),
    html("ul", { class: "ranks" }, ...ranks.map((rank) => rankCard(rank, ranks))),
    reason !== undefined && html("p", { class: "hint" }, reason),
  );
}
