// The moments in a page's life at which it reports.

/** What a page asks of an experiment's reporter. */
interface Reporter {
  sendQuietly(leaving: boolean): void;
  backOnline(): void;
}

export function inPage(): boolean {
  return "document" in globalThis;
}

export function watchPage(reporters: ReadonlyMap<string, Reporter | null>, signal: AbortSignal) {
  if (!inPage()) return;
  const each = (act: (reporter: Reporter) => void) => () => {
    for (const reporter of reporters.values()) if (reporter) act(reporter);
  };
  const farewell = each((reporter) => reporter.sendQuietly(true));
  // Both events count: a phone may end a hidden page without `pagehide`, and a page that is already
  // hidden closes without `visibilitychange`. To skip the second "if nothing has changed" would
  // tell that nothing has. On the window, these run after the page's listeners on its document.
  addEventListener("visibilitychange", () => document.hidden && farewell(), { signal });
  addEventListener("pagehide", farewell, { signal });
  const retry = each((reporter) => reporter.backOnline());
  addEventListener("online", retry, { signal });
}
