import { describeServer, type Server } from "./api.ts";
import { chatView } from "./chat/view.ts";
import { clusterView } from "./cluster/view.ts";
import { type Snapshot, watchCluster } from "./cluster/watch.ts";
import { compareView } from "./compare/view.ts";
import { html, patch, show } from "./dom.ts";
import { counted } from "./format.ts";
import { signOut, storedKey } from "./key.ts";
import { brand, problem } from "./widgets.ts";

function healthPill(state: string, text: string): HTMLElement {
  return html("span", { class: `pill ${state}`, role: "status" }, text);
}

function healthOf(snapshot: Snapshot | undefined): HTMLElement {
  if (!snapshot) return healthPill("failed", "Unreachable");
  const ranks = snapshot.replicas.flatMap(({ state, ranks }) => (state === "ready" ? ranks : []));
  return ranks.length > 0
    ? healthPill("ready", `${counted(ranks.length, "rank")} ready`)
    : healthPill("starting", "Not ready");
}

function start(server: Server): void {
  const cluster = clusterView();
  const views = Object.entries({ Chat: chatView(server), Compare: compareView(server), Cluster: cluster.element });
  const pages = views.map(([name, view]) => ({
    name,
    link: html("a", { href: `#${name.toLowerCase()}` }, name),
    panel: html("div", {}, view),
  }));
  function navigate(): void {
    const current = pages.find(({ link }) => link.hash === location.hash) ?? pages[0];
    for (const page of pages) {
      page.panel.hidden = page !== current;
      page.link.ariaCurrent = page === current ? "page" : null;
    }
    document.title = `${current.name} · ${server.model} · Headshard`;
  }
  window.addEventListener("hashchange", navigate);
  navigate();

  const health = healthPill("", "Connecting");
  const leave = html("button", { hidden: !storedKey() }, "Forget key");
  leave.addEventListener("click", signOut);
  const header = html(
    "header",
    {},
    brand(),
    html("nav", { "aria-label": "Views" }, ...pages.map(({ link }) => link)),
    html(
      "div",
      { class: "served" },
      html("span", { class: "model", title: server.model }, server.model),
      health,
      leave,
    ),
  );
  show(document.body, header, html("main", {}, ...pages.map(({ panel }) => panel)));
  watchCluster((snapshot) => {
    patch(health, healthOf(snapshot));
    cluster.update(snapshot);
  });
}

describeServer().then(start, (error) => show(document.body, html("main", {}, problem(error))));
