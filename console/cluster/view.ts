import { UNREACHABLE } from "../api.ts";
import { html, patch, svg } from "../dom.ts";
import { bytes, whole } from "../format.ts";
import { bar, figure, problem } from "../widgets.ts";
import { replicaCard } from "./replica.ts";
import { SAMPLES, type Snapshot } from "./watch.ts";

const CHART_HEIGHT = 20;

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
const note = (text: string) => html("span", { class: "hint" }, text);

function rateFigure(name: string, rates: number[]): HTMLElement {
  const peak = Math.max(0, ...rates);
  const first = SAMPLES - rates.length;
  const points = rates.map((rate, at) => `${first + at},${CHART_HEIGHT * (1 - rate / (peak || 1))}`).join(" ");
  const chart = svg(
    "svg",
    { viewBox: `0 0 ${SAMPLES - 1} ${CHART_HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
    svg("polygon", { points: `${first},${CHART_HEIGHT} ${points} ${SAMPLES - 1},${CHART_HEIGHT}` }),
    svg("polyline", { points }),
  );
  return figure(name, whole(rates.at(-1) ?? 0), note(`peak ${whole(peak)}`), chart);
}

function content({ replicas, rates }: Snapshot): HTMLElement[] {
  const ranks = replicas.flatMap((replica) => replica.ranks);
  const [used, pool] = [sum(ranks.map((rank) => rank.kv_bytes.device)), sum(ranks.map((rank) => rank.pool_bytes))];
  const [running, waiting] = [sum(replicas.map((one) => one.running)), sum(replicas.map((one) => one.waiting))];
  const tiles = html(
    "dl",
    { class: "tiles" },
    rateFigure(
      "Generated tokens/s",
      rates.map((rate) => rate.generated),
    ),
    rateFigure(
      "Prompt tokens/s",
      rates.map((rate) => rate.prompt),
    ),
    figure("KV on devices", bytes(used), note(`of ${bytes(pool)}`), bar(used / pool)),
    figure("Requests running", whole(running), note(`${whole(waiting)} waiting`)),
  );
  if (replicas.length > 0) return [tiles, ...replicas.map(replicaCard)];
  return [tiles, html("section", { class: "card empty" }, html("h2", {}, "No worker has joined yet"))];
}

export function clusterView() {
  const element = html("div", { class: "stack" });
  const update = (snapshot: Snapshot | undefined) =>
    patch(element, html("div", { class: "stack" }, ...(snapshot ? content(snapshot) : [problem(UNREACHABLE)])));
  return { element, update };
}
