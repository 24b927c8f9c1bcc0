// The key lives in the tab's session storage. Unlike a cookie, the browser never sends it unasked.
const ITEM = "headshard-api-key";

export function storedKey(): string | undefined {
  try {
    return sessionStorage.getItem(ITEM) ?? undefined;
  } catch {
    // A browser that blocks site data can still use a server with no key.
    return undefined;
  }
}

export const storeKey = (key: string) => sessionStorage.setItem(ITEM, key);

export function signOut(): void {
  sessionStorage.removeItem(ITEM);
  location.reload();
}

export const headersWith = (key?: string): Record<string, string> => (key ? { authorization: `Bearer ${key}` } : {});
