import { UserError } from "../errors.ts";
import { type Expected, type Manner, request } from "./download.ts";

/** A repository's files at one commit. */
export interface Listing {
  commit: string;
  /** Some mirrors list only the names. */
  files: (Partial<Expected> & { name: string })[];
}

interface ModelInfo {
  sha?: string;
  siblings?: { rfilename: string; size?: number; lfs?: { sha256: string } }[];
}

function endpoint(): string {
  const address = process.env.HF_ENDPOINT || "https://huggingface.co";
  if (!URL.canParse(address)) throw new UserError(`HF_ENDPOINT is not a URL: ${address}`);
  return address.replace(/\/+$/, "");
}

export function isOffline(): boolean {
  return /^(1|on|yes|true)$/i.test(process.env.HF_HUB_OFFLINE ?? "");
}

function refusal(response: Response, subject: string): string {
  if (response.headers.get("x-error-code") === "RevisionNotFound") return `the hub has no such revision of ${subject}`;
  if (response.headers.get("x-error-code") === "GatedRepo" || response.status === 403) {
    return `${subject} is gated: accept its terms on the hub and set HF_TOKEN`;
  }
  // The hub does not tell a private repository from a missing one.
  if (response.status === 401 || response.status === 404) {
    return `the hub has no ${subject} (a private model needs HF_TOKEN)`;
  }
  return `the hub answered ${response.status} for ${subject}`;
}

async function get(
  path: string,
  subject: string,
  headers: Record<string, string> = {},
  manner: Manner = {},
): Promise<Response> {
  if (isOffline()) {
    throw new UserError(`HF_HUB_OFFLINE is set and the cache lacks ${subject}`);
  }
  const token = process.env.HF_TOKEN?.trim();
  if (token && /[^!-~]/.test(token)) throw new UserError("HF_TOKEN holds characters that no token has");
  const authorization = token && { authorization: `Bearer ${token}` };
  const response = await request(`${endpoint()}/${path}`, { ...headers, ...authorization }, manner);
  if (response.status < 400) return response;
  await response.body?.cancel();
  throw new UserError(refusal(response, subject));
}

/** Names from the hub become paths in the cache. */
function staysInside(name: unknown): boolean {
  return typeof name === "string" && name.split("/").every((part) => !["", ".", ".."].includes(part));
}

export async function fetchListing(repository: string, revision: string): Promise<Listing> {
  const response = await get(
    `api/models/${repository}/revision/${encodeURIComponent(revision)}?blobs=true`,
    repository,
  );
  const info = (await response.json().catch(() => null)) as ModelInfo | null;
  if (!info?.sha || !/^[0-9a-f]{40,64}$/.test(info.sha) || !Array.isArray(info.siblings)) {
    throw new UserError(`the hub's answer for ${repository} is not a list of files; check HF_ENDPOINT`);
  }
  const files = info.siblings
    .filter((file) => staysInside(file?.rfilename))
    .map(({ rfilename, size, lfs }) => ({ name: rfilename, size, sha256: lfs?.sha256 }));
  return { commit: info.sha, files };
}

export function fetchFile(
  repository: string,
  commit: string,
  name: string,
  headers: Record<string, string>,
  manner?: Manner,
): Promise<Response> {
  const path = name.split("/").map(encodeURIComponent).join("/");
  return get(`${repository}/resolve/${commit}/${path}`, `${name} of ${repository}`, headers, manner);
}

/** A file's size and digest from its headers. Only the hub's own tag is a SHA-256, not that of a store it redirects to. */
export async function describeFile(repository: string, commit: string, name: string): Promise<Expected> {
  const head = (redirect: Manner["redirect"]) =>
    fetchFile(repository, commit, name, { "accept-encoding": "identity" }, { method: "HEAD", redirect });
  const own = await head("manual");
  const size = own.headers.get("x-linked-size") ?? (own.ok ? own : await head("follow")).headers.get("content-length");
  if (!size || !/^\d+$/.test(size)) {
    throw new UserError(`the hub does not give the size of ${name} of ${repository}; check HF_ENDPOINT`);
  }
  const tag = own.headers.get("x-linked-etag") ?? own.headers.get("etag") ?? "";
  return { name, size: Number(size), sha256: /^"([0-9a-f]{64})"$/.exec(tag)?.[1] };
}
