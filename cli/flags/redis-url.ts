import { UserError } from "../../common/errors.ts";

/** Commander would repeat the value in its message, and this one may hold a password. */
export function checkRedisUrl(text: string, flag: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.hostname || !["redis:", "rediss:"].includes(url.protocol) || !/^\/?\d*$/.test(url.pathname)) {
    throw new UserError(
      `${flag} must look like redis://HOST:PORT or, with TLS and a password, rediss://:PASSWORD@HOST:PORT`,
    );
  }
  try {
    decodeURIComponent(`${url.username} ${url.password}`);
  } catch {
    throw new UserError(`${flag} has a % that starts no escape; write it as %25`);
  }
  return text;
}
