import { createHash, timingSafeEqual } from "node:crypto";

export const missingKeyMessage = 'This server needs its API key, sent as "authorization: Bearer KEY".';

/** Makes a test for an `authorization` value, whose running time says nothing about the keys. With no key, all pass. */
export function apiKeyCheck(apiKey: string | string[] = []): (authorization: string | undefined) => boolean {
  const expected = [apiKey].flat().map(digest);
  if (expected.length === 0) return () => true;
  return (authorization = "") => {
    const scheme = /^bearer +/i.exec(authorization);
    if (!scheme) return false;
    const given = digest(authorization.slice(scheme[0].length));
    return expected.filter((key) => timingSafeEqual(given, key)).length > 0;
  };
}

function digest(text: string): Buffer {
  return createHash("sha256").update(text).digest();
}
