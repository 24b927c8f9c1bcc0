import { createHash, timingSafeEqual } from "node:crypto";

export const missingKeyMessage = 'This server needs its API key, sent as "authorization: Bearer KEY".';

/** Makes a test for an `authorization` value, whose running time says nothing about the key. */
export function apiKeyCheck(apiKey: string): (authorization: string | undefined) => boolean {
  const expected = digest(apiKey);
  return (authorization = "") => {
    const scheme = /^bearer +/i.exec(authorization);
    return scheme !== null && timingSafeEqual(digest(authorization.slice(scheme[0].length)), expected);
  };
}

function digest(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}
