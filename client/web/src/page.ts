// The moments in a page's life at which it reports, or asks what to show.

/** What a page asks of its part in an experiment. */
interface Visit {
  readonly reporter: { sendQuietly(leaving: boolean): void; backOnline(): void } | undefined;
  ask(): void;
}

export function inPage(): boolean {
  return "document" in globalThis;
}

export function inView(): boolean {
  return !(inPage() && document.hidden);
}

export function watchPage(visits: ReadonlyMap<string, Visit>, signal: AbortSignal) {
  if (!inPage()) return;
  const each = (act: (visit: Visit) => void) => () => {
    for (const visit of visits.values()) act(visit);
  };
  const farewell = each(({ reporter }) => reporter?.sendQuietly(true));
  const ask = each((visit) => visit.ask());
  // Both events count: a phone may end a hidden page without `pagehide`, and a page that is already
  // hidden closes without `visibilitychange`. To skip the second "if nothing has changed" would
  // tell that nothing has. On the window, these run after the page's listeners on its document.
  addEventListener("visibilitychange", () => (document.hidden ? farewell() : ask()), { signal });
  addEventListener("pagehide", farewell, { signal });
  const retry = each(({ reporter }) => reporter?.backOnline());
  addEventListener("online", ask, { signal });
  addEventListener("online", retry, { signal });
}
