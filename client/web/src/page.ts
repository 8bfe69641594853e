// What a device must know of the web page that it runs in.

import type { Lifecycle } from "./lifecycle.js";

// Those that run scripts name themselves, mostly with an address. Automated browsers are left
// alone, since teams test their own pages with them.
const CRAWLER =
  /bot[/-]|\bbot\b|crawl|spider|https?:|lighthouse|prerender|googleother|google-|-google/i;

export function inPage(): boolean {
  return "document" in globalThis;
}

export function isCrawler(): boolean {
  return inPage() && CRAWLER.test(navigator.userAgent);
}

/** The browser has loaded the page in case it is wanted. Nobody may ever see it. */
export function prerendering(): boolean {
  return inPage() && !!(document as { prerendering?: boolean }).prerendering;
}

/** At once, unless the page is prerendering. */
export function whenShown(act: () => void): void {
  if (prerendering()) document.addEventListener("prerenderingchange", act, { once: true });
  else act();
}

let gone = false;

/** The page has closed, or another has taken its place. */
export function isGone(): boolean {
  return gone;
}

export const pageLifecycle: Lifecycle = {
  inView: () => !document.hidden && !prerendering(),

  // Both events count: a phone may end a hidden page without `pagehide`, and a page that is already
  // hidden closes without `visibilitychange`. To skip the second "if nothing has changed" would
  // tell that nothing has. Browsers differ in which comes first.
  watch({ leave, comeBack, online }) {
    const watching = new AbortController();
    const { signal } = watching;
    gone = false;
    const changed = ({ type }: Event) => {
      gone ||= type === "pagehide";
      if (type === "pagehide" || document.hidden) leave(gone && document.hidden);
      else comeBack();
    };
    // Added anew as `visibilitychange` sets out, so that they run after the page's own listeners:
    // what those record is in the report, and their beacons have the first claim to be sent. That
    // cannot be done as `pagehide` sets out, since Chromium has by then listed its listeners.
    const comeLast = () => {
      for (const type of ["visibilitychange", "pagehide"]) {
        removeEventListener(type, changed);
        addEventListener(type, changed, { signal });
      }
    };
    comeLast();
    addEventListener("visibilitychange", comeLast, { signal, capture: true });
    addEventListener("pageshow", () => (gone = false), { signal });
    addEventListener("online", online, { signal });
    return () => watching.abort();
  },
};

/** Gives a function that ends the watch, and tells whether the page's policy blocked the origin. */
export function watchContentPolicy(origin: string): (failed: boolean) => Promise<boolean> {
  if (!inPage()) return async () => false;
  let blocked = false;
  const note = ({ blockedURI, disposition }: SecurityPolicyViolationEvent) => {
    blocked ||= disposition === "enforce" && blockedURI.startsWith(origin);
  };
  document.addEventListener("securitypolicyviolation", note);
  return async (failed) => {
    // The event may come just after the failure.
    if (failed && !blocked) await new Promise((resolve) => setTimeout(resolve, 20));
    document.removeEventListener("securitypolicyviolation", note);
    return blocked;
  };
}
