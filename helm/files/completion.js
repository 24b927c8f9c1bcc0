// `helm test`: asks the Service for a few tokens.
import { once } from "node:events";
import { text } from "node:stream/consumers";

const TOKENS = 8;
const { SERVER_URL, API_KEY, SERVER_CERTIFICATE } = process.env;
const { request } = await import(SERVER_CERTIFICATE ? "node:https" : "node:http");

const call = request(`${SERVER_URL}/v1/completions`, {
  method: "POST",
  headers: { "content-type": "application/json", ...(API_KEY && { authorization: `Bearer ${API_KEY.trim()}` }) },
  signal: AbortSignal.timeout(120_000),
  // The certificate names a public host rather than the Service, so it is trusted as itself.
  ca: SERVER_CERTIFICATE?.match(/-----BEGIN[^-]+-----[^-]+-----END[^-]+-----/)[0],
  allowPartialTrustChain: true,
  checkServerIdentity: () => undefined,
});
call.end(JSON.stringify({ prompt: "The capital of France is", max_tokens: TOKENS, temperature: 0, ignore_eos: true }));

const [response] = await once(call, "response");
const body = await text(response);
console.log(body);
process.exit(response.statusCode === 200 && JSON.parse(body).usage.completion_tokens === TOKENS ? 0 : 1);
