import { html } from "../dom.ts";
import type { KeptByHeads, KeptTokens } from "../generate.ts";

const MOST_COLUMNS = 2048;
/** It must show on both themes' backgrounds, since a canvas is drawn once. */
const INK = "#14a89a";

/** A picture with a row for each head and the prompt from left to right. The lists beside it serve the keyboard. */
export function keptMap({ tokens, heads }: KeptTokens, onPick: (picked: KeptByHeads) => void) {
  const width = Math.min(tokens.length, MOST_COLUMNS);
  const label = "Kept tokens, with a row for each layer and head, and the prompt from left to right";
  const canvas = html("canvas", { width, height: heads.length, role: "img", "aria-label": label });
  const pen = canvas.getContext("2d") as CanvasRenderingContext2D;
  pen.fillStyle = INK;
  pen.scale(width / tokens.length, 1);
  canvas.addEventListener("click", ({ offsetY }) => {
    const picked = heads[Math.floor((offsetY / canvas.clientHeight) * heads.length)];
    if (picked) onPick(picked);
  });

  function highlight(chosen: KeptByHeads[]): void {
    pen.clearRect(0, 0, tokens.length, heads.length);
    for (const [row, head] of heads.entries()) {
      pen.globalAlpha = chosen.includes(head) ? 1 : 0.25;
      for (const [start, end] of head.ranges) pen.fillRect(start, row, end - start, 1);
    }
  }

  const ends = (kind: string, ...labels: string[]) =>
    html("div", { class: `hint ${kind}`, "aria-hidden": "true" }, ...labels.map((text) => html("span", {}, text)));
  const element = html(
    "div",
    { class: "map" },
    ends("layers", `Layer ${heads[0].layer}`, `Layer ${heads.at(-1)?.layer}`),
    canvas,
    ends("positions", "First token", "Last token"),
  );
  return { element, highlight };
}
