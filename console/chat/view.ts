import type { Server } from "../api.ts";
import { html, show } from "../dom.ts";
import { bytes, counted, duration, percent, whole } from "../format.ts";
import { generate, type Outcome } from "../generate.ts";
import { problem, runOnSubmit } from "../widgets.ts";
import { chatSettings } from "./settings.ts";

/** The log follows a growing reply unless the reader has scrolled further up than this. */
const FOLLOW_PIXELS = 80;

function summary({ usage: { kv, completion_tokens }, finish, firstTokenMs, tokensPerSecond }: Outcome): string {
  const parts = [
    counted(completion_tokens, "token") + (finish === "length" ? " (the limit)" : ""),
    `first in ${duration(firstTokenMs)}`,
    tokensPerSecond && `${whole(tokensPerSecond)} tokens/s`,
    `KV ${bytes(kv.held_bytes)}${kv.held_bytes < kv.dense_bytes ? ` of ${bytes(kv.dense_bytes)}` : ""}`,
    kv.prefill_read_fraction < 1 && `prefill read ${percent(kv.prefill_read_fraction)}`,
    kv.decode_read_fraction < 1 && `decode read ${percent(kv.decode_read_fraction)}`,
  ];
  return parts.filter(Boolean).join(" · ");
}

function turn(role: string, speaker: string, text: string) {
  const body = html("p", { class: "text", dir: "auto" }, text);
  return { body, element: html("article", { class: `turn ${role}` }, html("h3", {}, speaker), body) };
}

function withoutTemplate(): HTMLElement {
  return html(
    "section",
    { class: "card empty" },
    html("h2", {}, "This model has no chat template"),
    html(
      "p",
      {},
      "It continues text, but cannot hold a conversation. To give it a template, start the server with ",
      html("code", {}, "--chat-template FILE"),
      ".",
    ),
    html("p", {}, html("a", { href: "#compare" }, "Compare policies on a plain prompt")),
  );
}

export function chatView(server: Server): HTMLElement {
  if (!server.canChat) return withoutTemplate();
  const messages: { role: string; content: string }[] = [];
  const settings = chatSettings(server);
  const welcome = html(
    "div",
    { class: "empty" },
    html("h2", {}, `Chat with ${server.model}`),
    html("p", {}, "Each reply says how fast it came and how much KV cache it held."),
  );
  const log = html("div", { class: "log", role: "log", "aria-label": "Conversation", tabindex: 0 }, welcome);
  const input = html("textarea", { rows: 2, "aria-label": "Message", placeholder: "Write a message", dir: "auto" });
  const send = html("button", { class: "primary" }, "Send");
  const clear = html("button", { type: "button" }, "New chat");
  const keys = html("p", { class: "hint" }, "Enter sends, Shift+Enter adds a line, Escape stops.");
  const form = html("form", { class: "composer" }, input, html("div", { class: "row" }, keys, clear, send));

  function following(change: () => void): void {
    const isAtEnd = log.scrollHeight - log.scrollTop - log.clientHeight < FOLLOW_PIXELS;
    change();
    if (isAtEnd) log.scrollTop = log.scrollHeight;
  }

  async function converse(signal: AbortSignal): Promise<void> {
    const question = { role: "user", content: input.value };
    if (!question.content.trim() || !settings.areValid()) return;
    const reply = turn("assistant", server.model, "");
    input.value = "";
    clear.disabled = true;
    // A screen reader then reads the reply once, when it is whole.
    log.ariaBusy = "true";
    welcome.remove();
    log.append(turn("user", "You", question.content).element, reply.element);
    log.scrollTop = log.scrollHeight;

    const request = { ...settings.fields(), messages: [...settings.opening(), ...messages, question] };
    const thoughts = html("p", { class: "text hint", dir: "auto" });
    const grow = (text: string, reasoning: string) =>
      following(() => {
        if (reasoning && !thoughts.isConnected) reply.body.before(thoughts);
        thoughts.append(reasoning);
        reply.body.append(text);
      });
    const footer = await generate(request, signal, grow).then(
      (outcome) => html("p", { class: "hint" }, summary(outcome)),
      (error) => (signal.aborted ? html("p", { class: "hint" }, "Stopped") : problem(error)),
    );
    reply.body.normalize();
    following(() => reply.element.append(footer));
    const content = reply.body.textContent;
    if (content) messages.push(question, { role: "assistant", content });
    else input.value ||= question.content;
    log.ariaBusy = null;
    clear.disabled = false;
  }

  runOnSubmit(form, send, converse);
  input.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    form.requestSubmit();
  });
  clear.addEventListener("click", () => {
    messages.length = 0;
    show(log, welcome);
    input.focus();
  });
  return html("div", { class: "chat" }, html("section", { class: "card conversation" }, log, form), settings.element);
}
