// The moments in the life of a page or an app at which a device reports, or asks what to show.

export interface Moments {
  /** It goes out of view, and may never run again. With `last`, no code runs after this. */
  leave(last: boolean): void;
  comeBack(): void;
  online(): void;
}

export interface Lifecycle {
  inView(): boolean;
  /** Gives the function that ends the watch. */
  watch(moments: Moments): () => void;
}

/** Under Node, where only timers and calls bring a report. */
export const alwaysInView: Lifecycle = { inView: () => true, watch: () => () => {} };
