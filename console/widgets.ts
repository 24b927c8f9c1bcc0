import { type Child, html, svg } from "./dom.ts";

let nextId = 0;
export const freshId = () => `id-${nextId++}`;

export function field(label: string, control: HTMLElement): HTMLElement {
  control.id ||= freshId();
  return html("div", { class: "field" }, html("label", { for: control.id }, label), control);
}

/** Only a picture: the figure always stands beside it as text. */
export function bar(share: number): HTMLElement {
  return html("progress", { max: 1, value: Number.isFinite(share) ? share : 0, "aria-hidden": "true" });
}

/** One entry of a `dl`. */
export function figure(name: string, value: string, ...extras: Child[]): HTMLElement {
  return html("div", { class: "figure" }, html("dt", {}, name), html("dd", {}, html("b", {}, value), ...extras));
}

export function problem(error: unknown): HTMLElement {
  return html("p", { class: "problem", role: "alert" }, error instanceof Error ? error.message : String(error));
}

export function brand(): HTMLElement {
  const shards = [14, 20, 10].map((height, place) =>
    svg("rect", { x: 1 + 7 * place, y: (22 - height) / 2, width: 5, height, rx: 2 }),
  );
  return html(
    "h1",
    { class: "brand" },
    svg("svg", { viewBox: "0 0 21 22", "aria-hidden": "true" }, ...shards),
    "Headshard",
  );
}

/** Runs `work` when the form is submitted. Meanwhile its one button says Stop, and so keeps the focus. Escape stops too. */
export function runOnSubmit(
  form: HTMLFormElement,
  button: HTMLButtonElement,
  work: (signal: AbortSignal) => Promise<void>,
): void {
  const label = button.textContent;
  let running: AbortController | undefined;
  button.addEventListener("click", (event) => {
    if (!running) return;
    event.preventDefault();
    running.abort();
  });
  document.addEventListener("keydown", ({ key }) => {
    if (key === "Escape" && !form.closest("[hidden]")) running?.abort();
  });
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (running) return;
    running = new AbortController();
    button.textContent = "Stop";
    try {
      await work(running.signal);
    } finally {
      running = undefined;
      button.textContent = label;
    }
  });
}
