import { createHash } from "node:crypto";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { FastifyInstance, FastifyReply, FastifyRequest } from "fastify";
import { consoleFolder } from "../../common/installation.ts";

const ICON = `data:image/svg+xml,${encodeURIComponent(
  '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 22 22"><path d="M4 6v10M11 3v16M18 8v6" stroke="#14a89a" stroke-width="5" stroke-linecap="round"/></svg>',
)}`;

const hashOf = (text: string) => `'sha256-${createHash("sha256").update(text).digest("base64")}'`;

/** Each page is whole in itself, since a browser could not send the key for a script or a style sheet. */
async function assemble() {
  const [app, signIn, style] = await Promise.all(
    ["app.js", "sign-in.js", "style.css"].map((name) => readFile(join(consoleFolder, name), "utf8")),
  );
  const pageWith = (script: string) =>
    `<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Headshard</title><link rel="icon" href="${ICON}"><style>${style}</style></head>
<body><noscript>The console needs JavaScript.</noscript><script>${script}</script></body></html>`;
  const policy = [
    "default-src 'none'",
    `script-src ${hashOf(app)} ${hashOf(signIn)}`,
    `style-src ${hashOf(style)}`,
    "connect-src 'self'",
    "img-src data:",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
    "trusted-types sign-in",
  ];
  return { app: pageWith(app), signIn: pageWith(signIn), policy: policy.join("; ") };
}

/** Read on the first visit, and not at start. */
let pages: Awaited<ReturnType<typeof assemble>> | undefined;

async function sendPage(reply: FastifyReply, name: "app" | "signIn"): Promise<FastifyReply> {
  pages ??= await assemble();
  return reply
    .type("text/html; charset=utf-8")
    .headers({
      "content-security-policy": pages.policy,
      "cache-control": "no-store",
      "referrer-policy": "no-referrer",
      "x-content-type-options": "nosniff",
    })
    .send(pages[name]);
}

export const isConsole = (request: FastifyRequest) => request.routeOptions.url === "/";

/** The console's refusal of a missing or wrong key: a page that asks for it. */
export const askForKey = (reply: FastifyReply) => sendPage(reply.code(401), "signIn");

export function addConsoleRoute(app: FastifyInstance): void {
  app.get("/", (_request, reply) => sendPage(reply, "app"));
}
