// The page that comes with a 401. It fetches the console with the key, and runs it in its own place.
import { html, show } from "./dom.ts";
import { headersWith, storedKey, storeKey } from "./key.ts";
import { brand, field, problem } from "./widgets.ts";

type Rules = Record<"createHTML" | "createScript", (text: string) => string>;
declare const trustedTypes: { createPolicy(name: string, rules: Rules): Rules } | undefined;

// The Content-Security-Policy still runs only a script whose hash it lists.
const asIs: Rules = { createHTML: (text) => text, createScript: (text) => text };
const trusted = typeof trustedTypes === "undefined" ? asIs : trustedTypes.createPolicy("sign-in", asIs);

async function enter(key: string): Promise<void> {
  const refusal = new Error("The server does not accept this key.");
  if (/[^ -\xff]/.test(key)) throw refusal;
  const response = await fetch("./", { headers: headersWith(key) }).catch(() => {
    throw new Error("The server cannot be reached.");
  });
  if (!response.ok) throw response.status === 401 ? refusal : new Error(`The server answered ${response.status}.`);
  storeKey(key);
  const page = new DOMParser().parseFromString(trusted.createHTML(await response.text()), "text/html");
  const script = html("script", {});
  script.text = trusted.createScript(page.scripts[0].text);
  document.head.append(script);
}

function askForKey(): void {
  const input = html("input", { type: "password", autocomplete: "current-password", required: true });
  const outcome = html("div", {});
  const form = html(
    "form",
    { class: "card stack" },
    brand(),
    html("p", { class: "hint" }, "This server needs its API key. Only this tab keeps it."),
    field("API key", input),
    outcome,
    html("button", { class: "primary" }, "Open the console"),
  );
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    enter(input.value.trim()).catch((error) => {
      form.ariaBusy = null;
      show(outcome, problem(error));
      input.select();
    });
  });
  show(document.body, html("main", { class: "sign-in" }, form));
  input.focus();
}

const key = storedKey();
if (key) enter(key).catch(askForKey);
else askForKey();
